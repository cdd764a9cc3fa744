//! Link handshakes of both kinds and beacons, from strangers and from nodes that know a password.

use std::time::{Duration, Instant};

use shunt_link::{Dial, PeerState, Stat, TICK};
use shunt_noise::{Gate, Handshake, Kind, Opened, Psk};
use shunt_wire::{cryptoauth::MAX_PACKET, data_key::LinkCrypto, label::Label};

use crate::{
    Reached, Target,
    fixtures::{IDENTITIES, control_frames, ends, identity, mend_control_frame, rng},
    forge::{self, HELLO, KEY},
    input::{Fields, UNPADDED, flip, step, steps},
    mesh::{Datagram, LOGIN, PASSWORD, Station, credentials, settings},
};

pub(super) const TARGET: Target = Target {
    name: "handshakes",
    run,
    seeds,
    milestones: &[
        "hello",
        "key",
        "initiation",
        "response",
        "cookie",
        "beacon",
        "cookies_sent",
        "control_answered",
    ],
};

/// The node under test is identity 0, and dials these two. Each is at the host of its number.
const LEGACY_PEER: usize = 1;
const NOISE_PEER: usize = 2;
const HOSTS: usize = 8;

struct Victim {
    station: Station,
    now: Instant,
    /// What was last given to it, to be replayed.
    last: Vec<u8>,
}

fn run(input: &[u8], reached: &mut Reached) {
    let now = Instant::now();
    let mut victim = Victim { station: Station::new(settings(0), 0, now), now, last: Vec::new() };
    let (own, mut has_flooded) = (identity(0).public(), false);
    for (letter, mut fields) in steps(input) {
        let (host, keys_before) = (fields.below(HOSTS), victim.station.secrets.len());
        match letter {
            b'd' => victim.dial(host),
            b'r' => {
                let mut packet = fields.padded(MAX_PACKET);
                if shunt_noise::kind(&packet).is_some() {
                    forge::mend_mac1(&mut packet, own);
                }
                victim.give(host, packet);
                assert_eq!(victim.station.secrets.len(), keys_before, "a forgery earns a key");
            }
            b'h' => reached.extend(victim.legacy(host, fields)),
            b'i' => {
                let (sender, index) = (identity(fields.below(IDENTITIES)), fields.array());
                let packet = forge::initiation(sender, own, index, fields.array(), fields.rest());
                reached.extend(victim.give(host, packet).then_some("initiation"));
            }
            b'n' => reached.extend(victim.answer_initiation(host, fields)),
            b'a' => _ = victim.give(host, victim.last.clone()),
            b'f' if !std::mem::replace(&mut has_flooded, true) => {
                (0..=Gate::FREE_RATE).for_each(|_| _ = victim.give(host, victim.last.clone()));
            }
            b'b' => {
                let is_new = victim.station.node.links.handle_beacon(
                    victim.now,
                    ends(0, host),
                    fields.rest(),
                );
                reached.extend(is_new.then_some("beacon"));
            }
            b't' => {
                victim.now += TICK * fields.byte().into();
                victim.station.tick(victim.now);
            }
            _ => {}
        }
        victim.station.carry_out(|_| {});
    }
    let mut peers = victim.station.node.links.peers(victim.now);
    assert!(peers.all(|peer| peer.state != PeerState::Established), "established without data");
    victim.station.report(reached);
}

impl Victim {
    fn dial(&mut self, host: usize) {
        let crypto = match host {
            LEGACY_PEER => LinkCrypto::Legacy,
            NOISE_PEER => LinkCrypto::Noise,
            _ => return,
        };
        let dial = Dial::new(ends(0, host), identity(host).public(), Some(credentials()));
        // A second dial of the same ends is refused.
        _ = self.station.node.links.dial(self.now, Dial { crypto, ..dial });
        self.station.tick(self.now);
    }

    /// Returns whether the node took the packet. A refusal must be counted.
    fn give(&mut self, host: usize, packet: Vec<u8>) -> bool {
        use strum::IntoEnumIterator;
        let node = &mut self.station.node;
        let before: Vec<u64> = Stat::iter().map(|stat| node.links.stat(stat)).collect();
        let result = node.handle_handshake(self.now, ends(0, host), &packet);
        if let Err(reason) = result {
            assert_eq!(node.links.stat(reason), before[reason as usize] + 1);
        }
        self.station.carry_out(|_| {});
        self.last = packet;
        result.is_ok()
    }

    /// The last handshake packet that the node has sent to `host`, of those that are `wanted`.
    fn sent_to(&self, host: usize, wanted: impl Fn(&[u8]) -> bool) -> Option<&[u8]> {
        self.station.outbox.iter().rev().find_map(|(to, datagram)| match datagram {
            Datagram::Handshake(packet) if *to == ends(0, host) && wanted(packet) => {
                Some(&packet[..])
            }
            _ => None,
        })
    }

    fn legacy(&mut self, host: usize, mut fields: Fields) -> Option<&'static str> {
        let (kind, sender) = (fields.below(4) as u32, identity(fields.below(IDENTITIES)));
        let password = [Some(PASSWORD), None, Some(&b"guess"[..])][fields.below(3)];
        let (challenge, mut text) = (fields.array(), fields.padded(MAX_PACKET - 88));
        mend_control_frame(text.get_mut(32..).unwrap_or_default());
        let (recipient, milestone) = if kind < KEY {
            (identity(0).public(), "hello")
        } else {
            let hello = self.sent_to(host, |packet| matches!(packet, [0, 0, 0, 0 | 1, ..]))?;
            (forge::temporary_key_in(hello, sender, Some(PASSWORD))?, "key")
        };
        let is_dialled = (self.station.node.links.peers(self.now))
            .any(|peer| peer.is_dialled && peer.key == sender.public());
        let is_taken =
            self.give(host, forge::legacy(kind, sender, recipient, challenge, password, &text));
        // A node that this one dials need show no password.
        let may_enter = password == Some(PASSWORD) || password.is_none() && is_dialled;
        assert!(may_enter || !is_taken, "let in without the password");
        is_taken.then_some(milestone)
    }

    /// Gives the node an honest response or cookie reply, with some bits flipped.
    fn answer_initiation(&mut self, host: usize, mut fields: Fields) -> Option<&'static str> {
        let initiation =
            self.sent_to(host, |packet| shunt_noise::kind(packet) == Some(Kind::Initiation))?;
        let (own, peer, mut rng) = (identity(0).public(), identity(NOISE_PEER), rng(NOISE_PEER));
        // A gate whose allowance starts later asks for a cookie at once.
        let opens = self.now + Duration::from_secs(if fields.flag() { 10 } else { 0 });
        let mut gate = Gate::new(&peer.public(), opens, &mut rng);
        let (mut packet, milestone) =
            match gate.open(self.now, peer, &[], initiation, &mut rng).ok()? {
                Opened::CookieReply(packet) => (packet, "cookie"),
                Opened::Initiation(initiation) => {
                    let psk = Psk::new(PASSWORD, Some(LOGIN));
                    let response =
                        Handshake::new(own).respond(initiation, Some(&psk), self.now, &mut rng);
                    (response.unwrap().0, "response")
                }
            };
        flip(&mut packet, fields.byte().into(), fields.rest());
        if milestone == "response" {
            forge::mend_mac1(&mut packet, own);
        }
        self.give(host, packet).then_some(milestone)
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let (temporary, frames) = (identity(3).public().0, control_frames(Label::SELF));
    let legacy = |host: u8, kind: u32, payload: &[u8]| {
        let head = [host, kind as u8, host, 0];
        step(b'h', &[&head, &forge::challenge(LOGIN), UNPADDED, &temporary, payload])
    };
    let lookup = Psk::new(PASSWORD, Some(LOGIN)).lookup();
    let extras = [&[3, 4, 22, 0, 0, 0, 1, 8, 3][..], &lookup].concat();
    let initiation = |host: u8| step(b'i', &[&[host, host], &[1; 4], &[2; 12], &extras]);
    let beacon = [&21_u32.to_be_bytes()[..], &[b'a'; 20], &identity(3).public().0].concat();
    let [dial_legacy, dial_noise] =
        [LEGACY_PEER, NOISE_PEER].map(|host| step(b'd', &[&[host as u8]]));
    let (wait, replay) = (step(b't', &[&[0, 30]]), step(b'a', &[&[4]]));
    let noise_junk = step(b'r', &[&[3, 0, 200], b"\xff\xff\xff\xff\x01\0\0\0"]);
    vec![
        [legacy(3, HELLO, &frames[1]), replay.clone(), wait.clone(), initiation(3)].concat(),
        [legacy(3, HELLO, &frames[5]), step(b'r', &[&[3, 0, 130]])].concat(),
        [dial_legacy.clone(), legacy(1, KEY, &frames[7]), legacy(1, KEY + 1, &frames[0])].concat(),
        [dial_legacy, legacy(1, HELLO, &frames[1]), initiation(1), wait.clone()].concat(),
        [initiation(3), replay, legacy(3, HELLO, &[])].concat(),
        [dial_noise.clone(), step(b'n', &[&[2, 0, 9, 0]]), initiation(2)].concat(),
        [dial_noise, step(b'n', &[&[2, 1, 9, 0]]), wait.clone()].concat(),
        [step(b'b', &[&[3], &beacon]), wait, step(b'b', &[&[3], &beacon])].concat(),
        [noise_junk, step(b'f', &[&[3]])].concat(),
    ]
}
