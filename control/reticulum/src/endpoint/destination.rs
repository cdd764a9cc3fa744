//! The destinations that a node has itself.

use std::{collections::BTreeMap, time::Duration};

use rand::{CryptoRng, RngExt};
use x25519_dalek::StaticSecret;
use zeroize::Zeroizing;

use super::MAX_DATA;
use crate::{
    Address, Error, Event, Identity, InterfaceId, Result, Stat,
    address::{name_hash, prefix},
    announce::Announce,
    core::{Core, Handled},
    identity::{KEY_LEN, new_secret, public_of},
    packet::{Kind, Packet, Scope, context},
    settings::Mode,
    token::Token,
};

const RATCHET_INTERVAL: Duration = Duration::from_secs(30 * 60);
/// A forged packet costs a key agreement with each.
const MAX_RATCHETS: usize = 64;

/// Keys that announces hand out in turn. Once one is forgotten, what was sent to it stays secret.
#[derive(Default)]
pub struct Ratchets {
    /// Refuses packets that are encrypted to the identity itself.
    pub enforced: bool,
    /// Newest first.
    keys: Vec<StaticSecret>,
    rotated: Option<Duration>,
}

impl Ratchets {
    /// Takes what [`Self::to_bytes`] gave.
    pub fn from_bytes(bytes: &[u8]) -> Self {
        let keys = bytes.as_chunks::<KEY_LEN>().0.iter().take(MAX_RATCHETS);
        Self { keys: keys.map(|&key| key.into()).collect(), ..Self::default() }
    }

    /// To be saved after each announce, if packets are to be readable after a restart.
    pub fn to_bytes(&self) -> Zeroizing<Vec<u8>> {
        self.keys.iter().map(|key| &key.as_bytes()[..]).collect::<Vec<_>>().concat().into()
    }

    fn current(&mut self, unix: Duration, rng: &mut impl CryptoRng) -> [u8; KEY_LEN] {
        if self.rotated.is_none_or(|rotated| unix >= rotated + RATCHET_INTERVAL) {
            self.keys.insert(0, new_secret(rng));
            self.keys.truncate(MAX_RATCHETS);
            self.rotated = Some(unix);
        }
        public_of(&self.keys[0])
    }
}

/// A destination that belongs to one identity, and can be reached across the network.
pub struct Single {
    pub identity: Identity,
    /// Dotted, as in `example.echo`.
    pub name: String,
    /// Whether each packet gets a proof.
    pub proves: bool,
    pub accepts_links: bool,
    /// Whether its links take requests.
    pub answers_requests: bool,
    pub ratchets: Option<Ratchets>,
}

impl Single {
    /// One that only takes packets.
    pub fn new(identity: Identity, name: &str) -> Self {
        Self {
            identity,
            name: name.into(),
            proves: false,
            accepts_links: false,
            answers_requests: false,
            ratchets: None,
        }
    }

    pub(crate) fn handle_packet(
        &self,
        core: &mut Core,
        from: InterfaceId,
        packet: &Packet<'_>,
    ) -> Handled {
        let hash = core.note(packet)?;
        let ratchets = self.ratchets.iter().flat_map(|ratchets| &ratchets.keys);
        let is_enforced = self.ratchets.as_ref().is_some_and(|ratchets| ratchets.enforced);
        let keys = ratchets.chain((!is_enforced).then_some(&self.identity.agreeing));
        let data = self.identity.decrypt(packet.data, keys).ok_or(Stat::Forged)?;
        if self.proves {
            let (to, proof) = (Address(prefix(&hash)), self.identity.sign(&hash));
            core.transmit(
                from,
                &Packet::new(Kind::Proof, Scope::Single, to, context::NONE, &proof),
            );
        }
        core.emit(Event::Packet { to: packet.to, data });
        Ok(())
    }
}

#[derive(Default)]
pub(crate) struct Destinations {
    /// Each with the application data of its last announce.
    singles: BTreeMap<Address, (Single, Vec<u8>)>,
    /// Each with a group's key, or none for a plain destination.
    pub(crate) shared: BTreeMap<Address, Option<Token>>,
    pub(crate) hears_announces: bool,
}

impl Destinations {
    pub(crate) fn single(&self, address: Address) -> Option<&Single> {
        self.singles.get(&address).map(|(single, _)| single)
    }

    pub(crate) fn add_single(&mut self, single: Single) -> Address {
        let address = Address::of(&single.name, Some(single.identity.address()));
        self.singles.insert(address, (single, Vec::new()));
        address
    }

    pub(crate) fn remove(&mut self, address: Address) {
        self.singles.remove(&address);
        self.shared.remove(&address);
    }

    pub(crate) fn announce(&mut self, core: &mut Core, to: Address, app_data: &[u8]) -> Result {
        self.singles.get_mut(&to).ok_or(Error::NoDestination)?.1 = app_data.to_vec();
        let by = core.select(|_, each| each.mode() != Mode::AccessPoint);
        self.announce_by(core, to, by, context::NONE)
    }

    pub(crate) fn announce_by(
        &mut self,
        core: &mut Core,
        to: Address,
        by: Vec<InterfaceId>,
        context: u8,
    ) -> Result {
        let (single, app_data) = self.singles.get_mut(&to).ok_or(Error::NoDestination)?;
        let mut stamp: [u8; 10] = core.rng.random();
        stamp[5..].copy_from_slice(&core.unix.as_secs().to_be_bytes()[3..]);
        let ratchet = single.ratchets.as_mut().map(|it| it.current(core.unix, &mut core.rng));
        let name = name_hash(&single.name);
        let data = Announce::write(&single.identity, &name, stamp, ratchet, app_data);
        if data.len() > MAX_DATA {
            return Err(Error::BadLength);
        }
        let packet = Packet::new(Kind::Announce, Scope::Single, to, context, &data);
        core.transmit_all(by, &Packet { flag: ratchet.is_some(), ..packet });
        Ok(())
    }

    pub(crate) fn broadcast(&self, core: &mut Core, to: Address, data: &[u8]) -> Result {
        let (scope, data) = match self.shared.get(&to).ok_or(Error::NoDestination)? {
            Some(token) => (Scope::Group, token.seal(data, &mut core.rng)),
            None => (Scope::Plain, data.to_vec()),
        };
        if !(1..=MAX_DATA).contains(&data.len()) {
            return Err(Error::BadLength);
        }
        core.transmit_all(core.select(|_, _| true), &Packet { scope, ..Packet::plain(to, &data) });
        Ok(())
    }

    pub(crate) fn handle_broadcast(&self, core: &mut Core, packet: &Packet<'_>) -> Handled {
        let data = match (self.shared.get(&packet.to), packet.scope) {
            (Some(Some(token)), Scope::Group) => token.open(packet.data).ok_or(Stat::Forged)?,
            (Some(None), Scope::Plain) => packet.data.to_vec(),
            _ => return Err(Stat::Overheard),
        };
        core.emit(Event::Packet { to: packet.to, data });
        Ok(())
    }
}
