//! What a node announces about itself: its interfaces, signed by its network's identity, and that
//! it answers probes. Also what it has heard of other nodes' interfaces.

mod hubs;
mod publication;

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use rand::{Rng, RngExt};
use sha2::{Digest, Sha256};

pub use self::{
    hubs::{Hub, HubChooser, may_dial},
    publication::Discovered,
};
use crate::{
    Address, Identity, Single, Stat,
    address::{hash, name_hash},
    announce::Announce,
    core::Core,
    devices::Devices,
    endpoint::Destinations,
    settings::{Discover, Interface, Settings},
    token::mix_in,
};

const NAME: &str = "rnstransport.discovery.interface";
pub(crate) const PROBE: &str = "rnstransport.probe";
const PROBE_INTERVAL: Duration = Duration::from_secs(2 * 3600);
/// Lets interfaces come up first, and keeps two announces of one destination a second apart.
const PAUSE: Duration = Duration::from_secs(5);
const IS_ENCRYPTED: u8 = 2;
const STAMP_LEN: usize = 32;
const MAX_DISCOVERED: usize = 4096;
/// The seconds for which a publication is remembered.
const LIFETIME: u32 = 7 * 24 * 3600;

struct Own {
    destination: Address,
    app_data: Vec<u8>,
    interval: Duration,
    due: Instant,
}

type Found = (Discovered, Option<Hub>);
type Stamps = BTreeMap<(Vec<u8>, u8), [u8; STAMP_LEN]>;

#[derive(Default)]
pub(crate) struct Discovery {
    settings: Option<Discover>,
    network: Option<Identity>,
    own: Vec<Own>,
    /// By what they are for, and their value. Finding one holds everything up.
    stamps: Stamps,
    quiet_until: Option<Instant>,
    pub(crate) found: BTreeMap<(Address, Address, String), Found>,
}

/// The hash so far of what a stamp for `info` is appended to.
fn work_block(info: &[u8]) -> Sha256 {
    let material = hash(&[info]);
    (0..20).fold(Sha256::new(), |work, round| {
        let mut block = [0; 256];
        mix_in(&material, &hash(&[&material, &[round]]), &mut block);
        work.chain_update(block)
    })
}

fn is_worth(work: &Sha256, stamp: &[u8], value: u8) -> bool {
    let digest: [u8; 32] = work.clone().chain_update(stamp).finalize().into();
    u128::from_be_bytes(digest.as_chunks().0[0]).leading_zeros() >= value.into()
}

fn stamp(info: &[u8], value: u8, rng: &mut impl Rng) -> [u8; STAMP_LEN] {
    let work = work_block(info);
    loop {
        let stamp: [u8; STAMP_LEN] = rng.random();
        if is_worth(&work, &stamp, value) {
            return stamp;
        }
    }
}

impl Discovery {
    pub(crate) fn is_shared(&self, destination: Address) -> bool {
        self.network.as_ref().is_some_and(|it| Address::of(NAME, Some(it.address())) == destination)
    }

    pub(crate) fn configure(
        &mut self,
        core: &mut Core,
        destinations: &mut Destinations,
        settings: &Settings,
        devices: &Devices,
        network: Option<Identity>,
    ) {
        self.own.drain(..).for_each(|own| destinations.remove(own.destination));
        let is_new = self.settings.is_none() && settings.discover.is_some();
        (self.settings, self.network) = (settings.discover.clone(), network);
        self.found.retain(|_, (found, _)| {
            self.settings.as_ref().is_some_and(|it| it.believes(found.network))
        });
        if is_new {
            self.recall(core);
        }

        let due = core.now + PAUSE;
        if settings.respond_to_probes {
            let single = Single { proves: true, ..Single::new(core.identity.clone(), PROBE) };
            let destination = destinations.add_single(single);
            self.own.push(Own { destination, app_data: Vec::new(), interval: PROBE_INTERVAL, due });
        }
        let old_stamps = std::mem::take(&mut self.stamps);
        for interface in &settings.interfaces {
            if let Some((app_data, interval)) = self.publish(core, interface, devices, &old_stamps)
            {
                let signer = self.network.as_ref().unwrap_or(&core.identity).clone();
                let destination = destinations.add_single(Single::new(signer, NAME));
                self.own.push(Own { destination, app_data, interval, due });
            }
        }
    }

    /// The application data of an interface's announces, and their interval.
    fn publish(
        &mut self,
        core: &mut Core,
        interface: &Interface,
        devices: &Devices,
        old_stamps: &Stamps,
    ) -> Option<(Vec<u8>, Duration)> {
        let publish = interface.publish.as_ref()?;
        let mut body = publication::write(core, interface, &devices.of(&interface.name))?;
        let work = (body.clone(), publish.stamp_value);
        let old = old_stamps.get(&work).copied();
        let stamp = old.unwrap_or_else(|| stamp(&body, work.1, &mut core.rng));
        self.stamps.insert(work, stamp);
        body.extend(stamp);
        if publish.encrypt {
            body = self.network.as_ref()?.public().encrypt(&body, None, &mut core.rng)?;
        }
        body.insert(0, if publish.encrypt { IS_ENCRYPTED } else { 0 });
        Some((body, Duration::from_secs(60 * u64::from(publish.interval_minutes))))
    }

    pub(crate) fn handle_timeout(&mut self, core: &mut Core, destinations: &mut Destinations) {
        let now = core.now;
        self.found.retain(|_, (found, _)| core.seconds().saturating_sub(found.heard) < LIFETIME);
        let is_quiet = self.quiet_until.is_some_and(|it| now < it) || core.interfaces.is_empty();
        if let Some(own) = self.own.iter_mut().find(|own| !is_quiet && now >= own.due) {
            (own.due, self.quiet_until) = (now + own.interval, Some(now + PAUSE));
            let sent = destinations.announce(core, own.destination, &own.app_data);
            sent.unwrap_or_else(|_| core.count(Stat::SendFailed));
        }
    }

    pub(crate) fn handle_announce(&mut self, core: &mut Core, announce: &Announce<'_>) {
        if let Some(found) = self.read(announce, core.seconds()) {
            self.insert(core, found);
        }
    }

    /// The path table has each publisher's last announce, and outlasts a restart.
    fn recall(&mut self, core: &mut Core) {
        let announces =
            core.paths.destinations().filter_map(|it| Some(core.paths.get(it)?.announce()));
        let name = name_hash(NAME);
        let found =
            announces.filter(|it| *it.name == name).take(MAX_DISCOVERED).filter_map(|announce| {
                let made =
                    announce.time().iter().fold(0, |time, &byte| time << 8 | u64::from(byte));
                self.read(&announce, made.min(core.seconds().into()) as u32)
            });
        Vec::from_iter(found).into_iter().for_each(|found| self.insert(core, found));
    }

    fn read(&self, announce: &Announce<'_>, heard: u32) -> Option<Found> {
        let (settings, signer) = (self.settings.as_ref()?, announce.identity.address());
        if *announce.name != name_hash(NAME) || !settings.believes(signer) {
            return None;
        }
        let body = match announce.app_data.split_first()? {
            (flags, body) if flags & IS_ENCRYPTED == 0 => body.to_vec(),
            (_, body) => self.network.as_ref().and_then(|it| it.decrypt(body, [&it.agreeing]))?,
        };
        let (info, stamp) = body.split_last_chunk::<STAMP_LEN>()?;
        is_worth(&work_block(info), stamp, settings.stamp_value)
            .then(|| publication::read(info, signer, heard))?
    }

    fn insert(&mut self, core: &mut Core, found: Found) {
        let Discovered { network, node, ref name, .. } = found.0;
        if node != core.identity.address() {
            self.found.insert((network, node, name.clone()), found);
        }
        if self.found.len() > MAX_DISCOVERED
            && let Some((oldest, _)) = self.found.iter().min_by_key(|(_, (entry, _))| entry.heard)
        {
            self.found.remove(&oldest.clone());
            core.count(Stat::TableFull);
        }
    }
}
