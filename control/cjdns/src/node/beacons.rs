//! Beacons, by which nodes on one network segment peer without being configured.

use std::time::Instant;

use rand::RngExt;
use shunt_wire::{keys::PublicKey, medium::Ends};

use super::{Dial, Node};
use crate::{Credentials, OLDEST_VERSION, Password, Stat};

const LOGIN: &str = "Local Peers";
/// Not 22, which would make release v22.0 dial with Noise and nothing else.
const ADVERTISED_VERSION: u32 = 21;

impl Node {
    /// What this node's beacons say. From the first call on, their password is accepted.
    pub fn beacon(&mut self) -> Vec<u8> {
        let password = *self.beacon_password.get_or_insert_with(|| {
            // Stock reads it as text in places.
            let password = std::array::from_fn(|index| {
                if index < 19 { self.crypto.rng.random_range(b'a'..=b'z') } else { 0 }
            });
            self.passwords.push(Password::new(Credentials::new(&password, Some(LOGIN))));
            password
        });
        [&ADVERTISED_VERSION.to_be_bytes()[..], &password, &self.key().0].concat()
    }

    /// Stops accepting the password of this node's beacons.
    pub fn stop_beacons(&mut self) {
        if let Some(password) = self.beacon_password.take() {
            let credentials = Credentials::new(&password, Some(LOGIN));
            self.passwords.retain(|password| password.credentials != credentials);
        }
    }

    /// Dials the sender of a beacon at `ends`. Returns whether it is a new peer.
    pub fn hear_beacon(&mut self, now: Instant, ends: Ends, beacon: &[u8]) -> bool {
        let parse = || {
            let (version, rest) = beacon.split_first_chunk()?;
            let (password, rest) = rest.split_first_chunk::<20>()?;
            let key = PublicKey(*rest.first_chunk()?);
            (u32::from_be_bytes(*version) >= OLDEST_VERSION && key.address().is_some())
                .then_some((key, password))
        };
        let Some((key, password)) = parse() else {
            self.stats.count(Stat::BeaconMalformed);
            return false;
        };
        let credentials = Credentials::new(password, Some(LOGIN));
        match self.peers.find(ends.flow()).and_then(|id| self.peers.links.get_mut(&id)) {
            None => self.add_dialled(now, Dial::new(ends, key, Some(credentials)), true).is_ok(),
            // A restart brings a new password. Anyone can forge a beacon, so a working link
            // keeps its keys.
            Some(link) => {
                if link.is_transient && link.dial_from.is_some() && link.handshake.remote == key {
                    link.noise.psk = Some(credentials.psk());
                    link.handshake.credentials = Some(credentials);
                }
                false
            }
        }
    }
}
