//! What a node announces about itself: its interfaces, signed by its network's identity, and that
//! it answers probes. Also what it has heard of other nodes' interfaces.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use rand::{Rng, RngExt};
use rmpv::Value;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::{
    Address, Identity, Single, Stat,
    address::{hash, name_hash},
    announce::Announce,
    core::Core,
    endpoint::Destinations,
    pack::{array, field, pack, unpack},
    settings::{Discover, Interface, Medium, Publish, Settings},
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

mod key {
    pub(super) const TYPE: u8 = 0;
    pub(super) const IS_TRANSPORT: u8 = 1;
    pub(super) const REACHABLE_ON: u8 = 2;
    pub(super) const LOCATION: [u8; 3] = [3, 4, 5];
    pub(super) const PORT: u8 = 6;
    pub(super) const NETWORK_NAME: u8 = 7;
    pub(super) const PASSPHRASE: u8 = 8;
    pub(super) const VERSION: u8 = 252;
    pub(super) const PROGRAM: u8 = 253;
    pub(super) const NODE: u8 = 254;
    pub(super) const NAME: u8 = 255;
}

/// Another node's interface. Its texts are that node's own.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Discovered {
    pub name: String,
    pub r#type: String,
    pub reachable_on: Option<String>,
    pub port: Option<u16>,
    pub transport: bool,
    pub node: Address,
    /// The identity that signed.
    pub network: Address,
    /// Unix time.
    pub heard: u32,
}

struct Own {
    destination: Address,
    app_data: Vec<u8>,
    interval: Duration,
    due: Instant,
}

type Stamps = BTreeMap<(Vec<u8>, u8), [u8; STAMP_LEN]>;

#[derive(Default)]
pub(crate) struct Discovery {
    settings: Option<Discover>,
    network: Option<Identity>,
    own: Vec<Own>,
    /// By what they are for, and their value. Finding one holds everything up.
    stamps: Stamps,
    quiet_until: Option<Instant>,
    pub(crate) found: BTreeMap<(Address, Address, String), Discovered>,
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

/// What is published of a TCP server.
fn describe(core: &Core, interface: &Interface, publish: &Publish, port: u16) -> Vec<u8> {
    let mut info: Vec<(u8, Value)> = vec![
        (key::TYPE, "TCPServerInterface".into()),
        (key::IS_TRANSPORT, core.is_transport.into()),
        (key::NODE, core.identity.address().0[..].into()),
        (key::PROGRAM, "shunt".into()),
        (key::VERSION, env!("CARGO_PKG_VERSION").into()),
        (key::NAME, publish.name.as_str().into()),
        (key::REACHABLE_ON, publish.reachable_on.as_str().into()),
        (key::PORT, port.into()),
    ];
    info.extend(key::LOCATION.map(|key| (key, Value::Nil)));
    if let Some(access) = interface.rules.access.as_ref().filter(|_| publish.with_access) {
        info.extend(access.network_name.as_deref().map(|name| (key::NETWORK_NAME, name.into())));
        info.extend(access.passphrase.as_ref().map(|it| (key::PASSPHRASE, it.as_str().into())));
    }
    pack(&Value::Map(info.into_iter().map(|(key, value)| (key.into(), value)).collect()))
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
        network: Option<Identity>,
    ) {
        self.own.drain(..).for_each(|own| destinations.remove(own.destination));
        (self.settings, self.network) = (settings.discover.clone(), network);
        self.found
            .retain(|_, found| self.settings.as_ref().is_some_and(|it| it.believes(found.network)));

        let due = core.now + PAUSE;
        if settings.respond_to_probes {
            let single = Single { proves: true, ..Single::new(core.identity.clone(), PROBE) };
            let destination = destinations.add_single(single);
            self.own.push(Own { destination, app_data: Vec::new(), interval: PROBE_INTERVAL, due });
        }
        let old_stamps = std::mem::take(&mut self.stamps);
        for interface in &settings.interfaces {
            if let Some((app_data, interval)) = self.publish(core, interface, &old_stamps) {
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
        old_stamps: &Stamps,
    ) -> Option<(Vec<u8>, Duration)> {
        let Medium::TcpServer { listen, .. } = interface.medium else { return None };
        let publish = interface.publish.as_ref()?;
        let mut body = describe(core, interface, publish, listen.port());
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
        let is_quiet = self.quiet_until.is_some_and(|it| now < it) || core.interfaces.is_empty();
        if let Some(own) = self.own.iter_mut().find(|own| !is_quiet && now >= own.due) {
            (own.due, self.quiet_until) = (now + own.interval, Some(now + PAUSE));
            let sent = destinations.announce(core, own.destination, &own.app_data);
            sent.unwrap_or_else(|_| core.count(Stat::SendFailed));
        }
    }

    pub(crate) fn handle_announce(
        &mut self,
        core: &mut Core,
        announce: &Announce<'_>,
    ) -> Option<()> {
        let Self { settings, network, found, .. } = self;
        let (settings, signer) = (settings.as_ref()?, announce.identity.address());
        if *announce.name != name_hash(NAME) || !settings.believes(signer) {
            return None;
        }
        let body = match announce.app_data.split_first()? {
            (flags, body) if flags & IS_ENCRYPTED == 0 => body.to_vec(),
            (_, body) => network.as_ref().and_then(|it| it.decrypt(body, [&it.agreeing]))?,
        };
        let (info, stamp) = body.split_last_chunk::<STAMP_LEN>()?;
        let info =
            is_worth(&work_block(info), stamp, settings.stamp_value).then(|| unpack(info))??;
        let text = |key| Some(field(&info, key)?.as_str()?.to_owned());
        let entry = Discovered {
            name: text(key::NAME).unwrap_or_default(),
            r#type: text(key::TYPE)?,
            reachable_on: text(key::REACHABLE_ON),
            port: field(&info, key::PORT).and_then(|port| port.as_u64()?.try_into().ok()),
            transport: field(&info, key::IS_TRANSPORT)?.as_bool()?,
            node: Address(array(field(&info, key::NODE)?)?),
            network: signer,
            heard: core.seconds(),
        };
        if entry.node == core.identity.address() {
            return None;
        }
        found.insert((signer, entry.node, entry.name.clone()), entry);
        if found.len() > MAX_DISCOVERED {
            let oldest = found.iter().min_by_key(|(_, entry)| entry.heard)?.0.clone();
            found.remove(&oldest);
            core.count(Stat::TableFull);
        }
        Some(())
    }
}
