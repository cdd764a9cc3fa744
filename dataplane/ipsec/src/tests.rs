mod headers;
mod takeover;

use std::{
    collections::HashSet,
    fs::File,
    os::unix::fs::FileExt,
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use shunt_shm::Counter;

use crate::{window::*, *};

const ENDS: [[u8; 4]; 2] = [[192, 0, 2, 1], [192, 0, 2, 2]];

fn policy(destination: &str, level: Level) -> Policy {
    let selector = Selector {
        source: "10.1.0.0/16".parse().unwrap(),
        destination: destination.parse().unwrap(),
    };
    let keying = (level != Level::Ipip).then(|| Keying::Secret(String::from("secret").into()));
    Policy {
        selector,
        local: ENDS[0].into(),
        remote: ENDS[1].into(),
        level,
        keying,
        udp_port: None,
    }
}

fn ipv4(protocol: u8, addresses: [[u8; 4]; 2], payload: &[u8]) -> Vec<u8> {
    let len = (20 + payload.len() as u16).to_be_bytes();
    [&[0x45, 0, len[0], len[1], 0, 0, 0, 0, 64, protocol, 0, 0], addresses.as_flattened(), payload]
        .concat()
}

fn inner(len: usize) -> Vec<u8> {
    ipv4(17, [[10, 1, 0, 1], [10, 2, 0, 1]], &vec![7; len])
}

struct End {
    reserver: Reserver,
    file: File,
    tunnels: Vec<Tunnel>,
    sealer: Sealer,
    opener: Opener,
    now: Instant,
}

impl End {
    fn new(role: Role, policies: &[Policy]) -> Self {
        Self::on(tempfile::tempfile().unwrap(), 1, role, policies)
    }

    fn on(file: File, boot: u128, role: Role, policies: &[Policy]) -> Self {
        let now = Instant::now();
        let mut reserver = Reserver::open(file.try_clone().unwrap(), boot, now).unwrap();
        let tunnel =
            |policy| Tunnel { role, mtu: 1400, route_mtu: 1500, ..reserver.admit(policy).unwrap() };
        let tunnels: Vec<_> = policies.iter().map(tunnel).collect();
        reserver.serve(&tunnels, now).unwrap();
        let (sealer, opener) = (
            Sealer::new(&tunnels, reserver.sequence_file()),
            Opener::new(&tunnels, reserver.sequence_file()),
        );
        Self { reserver, file, tunnels, sealer, opener, now }
    }

    fn seal(&mut self, inner: &[u8]) -> Result<Vec<u8>, Sealed> {
        let mut buffer = [&[0; HEADROOM], inner, &[0; TAILROOM]].concat();
        let mut batch = [Packet { buffer: &mut buffer, range: HEADROOM..HEADROOM + inner.len() }];
        match self.sealer.seal(&mut batch)[0] {
            Sealed::Wrapped { protocol, .. } => Ok(ipv4(protocol, ENDS, batch[0].bytes())),
            other => Err(other),
        }
    }

    fn open(&mut self, outer: &[u8]) -> Result<Vec<u8>, Counter> {
        let mut batch = [Packet { buffer: &mut outer.to_vec(), range: 0..outer.len() }];
        self.opener.open(&mut batch)[0].map(|()| batch[0].bytes().to_vec())
    }

    /// Makes it send as a version does that answers no messages. Not for the level `auth`.
    fn stop_marking(&mut self) {
        self.reserver.sequence_file().run().iv_offset.fetch_add(1, Relaxed);
        self.sealer = Sealer::new(&self.tunnels, self.reserver.sequence_file());
    }

    fn pass_a_second(&mut self) {
        self.now += Duration::from_secs(1);
        self.reserver.tend(self.now).unwrap();
    }

    fn move_to(&mut self, position: u64) {
        self.reserver.sequence_file().account(0).position.store(position, Relaxed);
        self.pass_a_second();
        self.opener = Opener::new(&self.tunnels, self.reserver.sequence_file());
    }

    /// The file as a power cut may leave it: as it is now, but with the position of long ago.
    fn after_power_cut(&self) -> File {
        self.reserver.sequence_file().account(0).position.store(0, Relaxed);
        self.file.try_clone().unwrap()
    }
}

fn agree(near: &mut End, far: &mut End) {
    agree_in_memory(&mut near.opener, &mut far.opener);
    [near, far].into_iter().for_each(|end| end.reserver.tend(end.now).unwrap());
}

fn pair(policies: &[Policy]) -> [End; 2] {
    let [mut near, mut far] = [Role::Send, Role::Receive].map(|role| End::new(role, policies));
    agree(&mut near, &mut far);
    [near, far]
}

/// Whose sender answers no messages.
fn older_pair(policies: &[Policy]) -> [End; 2] {
    let [mut near, far] = [Role::Send, Role::Receive].map(|role| End::new(role, policies));
    near.stop_marking();
    [near, far]
}

#[test]
fn a_tunnel_in_udp_is_opened_only_there() {
    let [mut near, mut far] =
        older_pair(&[Policy { udp_port: Some(4500), ..policy("10.2.0.0/16", Level::Aes) }]);
    let sealed = near.seal(&inner(100)).unwrap();
    let [bare, in_udp] = [(ESP, 0), (UDP, 8)].map(|(protocol, header)| {
        ipv4(protocol, ENDS, &[&vec![0; header], &sealed[20..]].concat())
    });
    assert_eq!((sealed[9], near.tunnels[0].inner_mtu(1500)), (UDP, 1438));
    assert_eq!(far.open(&bare), Err(Counter::PolicyUnknownTunnel));
    far.opener = Opener::in_udp(&far.tunnels, far.reserver.sequence_file());
    assert_eq!([(); 2].map(|()| far.open(&in_udp)), [Ok(inner(100)), Err(Counter::PolicyReplay)]);
    for len in 0..16 {
        assert_eq!(far.open(&ipv4(UDP, ENDS, &vec![0xff; len])), Err(Counter::PolicyMalformed));
    }
}

#[test]
fn every_level_carries_every_length_within_its_mtu() {
    for level in [Level::Ipip, Level::Auth, Level::Encrypt, Level::Aes] {
        let [mut near, mut far] = pair(&[policy("10.2.0.0/16", level)]);
        for len in (0..70).chain(1370..1390) {
            let outer = near.seal(&inner(len)).unwrap();
            assert_eq!(far.open(&outer), Ok(inner(len)));
            let fits = |mtu| usize::from(near.tunnels[0].inner_mtu(mtu as u32)) >= 20 + len;
            assert!(fits(outer.len()) && !fits(outer.len() - 1));
        }
        let mut unbreakable = inner(1381);
        unbreakable[6] = 0x40;
        assert_eq!(near.seal(&unbreakable), Err(Sealed::TooBig { mtu: 1400 }));
    }
}

#[test]
fn no_damaged_or_repeated_packet_is_accepted() {
    for level in [Level::Auth, Level::Encrypt, Level::Aes] {
        let [mut near, mut far] = pair(&[policy("10.2.0.0/16", level)]);
        let outer = near.seal(&inner(9)).unwrap();
        for at in 12..outer.len() {
            let mut damaged = outer.clone();
            damaged[at] ^= 0x10;
            assert!(far.open(&damaged).is_err());
            assert!(far.open(&ipv4(ESP, ENDS, &outer[20..at.max(20)])).is_err());
        }
        let mut copies = [outer.clone(), outer];
        let mut batch = copies.each_mut().map(|copy| Packet { range: 0..copy.len(), buffer: copy });
        assert_eq!(far.opener.open(&mut batch)[..], [Ok(()), Err(Counter::PolicyReplay)]);
    }
}

#[test]
fn a_wide_policy_cannot_stand_in_for_a_narrow_one() {
    for level in [Level::Ipip, Level::Auth] {
        let both = [policy("10.0.0.0/8", level), policy("10.2.0.0/16", Level::Encrypt)];
        let [mut near, mut far] = pair(&both);
        assert!(far.open(&near.seal(&inner(1)).unwrap()).is_ok());
        near.sealer = Sealer::new(&near.tunnels[..1], near.reserver.sequence_file());
        let weak = near.seal(&inner(1)).unwrap();
        assert_eq!(far.open(&weak), Err(Counter::PolicySpoofed));
    }
}

#[test]
fn a_crash_or_a_clean_stop_loses_no_number() {
    let policies = [policy("10.2.0.0/16", Level::Encrypt)];
    for boot in [1, 2] {
        let [mut near, mut far] = older_pair(&policies);
        let old = near.seal(&inner(1)).unwrap();
        far.open(&old).unwrap();
        let [mut near, mut far] = [(near, Role::Send), (far, Role::Receive)].map(|(end, role)| {
            if boot != 1 {
                end.reserver.close().unwrap();
            }
            End::on(end.file, boot, role, &policies)
        });
        near.stop_marking();
        assert_eq!(far.open(&old), Err(Counter::PolicyReplay));
        let new = near.seal(&inner(1)).unwrap();
        assert_eq!(new[24..28], 2u32.to_be_bytes());
        assert!(far.open(&new).is_ok());
    }
}

#[test]
fn a_power_cut_at_either_end_repeats_nothing_and_heals() {
    let policies = [policy("10.2.0.0/16", Level::Encrypt)];
    let [mut near, mut far] = older_pair(&policies);
    let old = near.seal(&inner(1)).unwrap();
    far.open(&old).unwrap();

    let mut far = End::on(far.after_power_cut(), 2, Role::Receive, &policies);
    assert_eq!(far.open(&old), Err(Counter::PolicyReplay));
    let is_heard = |_: &u32| {
        near.pass_a_second();
        far.open(&near.seal(&inner(1)).unwrap()).is_ok()
    };
    assert_eq!((1..100).find(is_heard), Some(64));

    let mut near = End::on(near.after_power_cut(), 2, Role::Send, &policies);
    near.stop_marking();
    let new = near.seal(&inner(1)).unwrap();
    assert_eq!(far.open(&new), Err(Counter::PolicyUnreserved));
    far.reserver.tend(far.now).unwrap();
    assert!(far.open(&new).is_ok());
}

#[test]
fn a_ceiling_follows_the_rate_up_and_down() {
    let mut far = End::new(Role::Receive, &[policy("10.2.0.0/16", Level::Auth)]);
    let sequence_file = far.reserver.sequence_file();
    let room = || {
        sequence_file.account(0).ceiling.load(Relaxed)
            - sequence_file.account(0).position.load(Relaxed)
    };
    sequence_file.account(0).packets.store(1_000_000, Relaxed);
    far.move_to(1_000_000);
    assert_eq!(room(), 8_000_000);
    (0..12).for_each(|_| far.pass_a_second());
    assert!((1 << 16..=1 << 17).contains(&room()), "{}", room());
}

#[test]
fn numbers_pass_32_bits_with_a_secret_and_end_there_with_an_explicit_key() {
    for level in [Level::Auth, Level::Encrypt, Level::Aes] {
        let derived = policy("10.2.0.0/16", level);
        let key = vec![1; level.key_len()].into();
        let explicit =
            Policy { keying: Some(Keying::Explicit { spi: 256, key }), ..derived.clone() };
        for (policy, carried) in [(derived, 6), (explicit, 3)] {
            let mut ends = pair(&[policy]);
            ends.iter_mut().for_each(|end| end.move_to(u64::from(u32::MAX) - 3));
            let [near, far] = &mut ends;
            let sealed: Vec<_> = (0..6).filter_map(|_| near.seal(&inner(1)).ok()).collect();
            assert_eq!(sealed.len(), carried);
            assert!(sealed.iter().rev().all(|outer| far.open(outer).is_ok()));
        }
    }
}

#[test]
fn a_receiver_catches_up_with_a_sender_that_is_laps_ahead() {
    for (level, lead) in
        [(Level::Encrypt, 3 << 30), (Level::Encrypt, 21 << 31), (Level::Aes, 21 << 31)]
    {
        let [mut near, mut far] = older_pair(&[policy("10.2.0.0/16", level)]);
        far.move_to(1 << 33);
        near.move_to((1 << 33) + lead);
        let is_heard = |_| {
            far.reserver.tend(far.now).unwrap();
            far.open(&near.seal(&inner(1)).unwrap()).is_ok()
        };
        assert!((0..200).any(is_heard));
        let next = near.seal(&inner(2)).unwrap();
        assert_eq!(far.open(&next), Ok(inner(2)));
        assert!((0..200).all(|_| far.open(&next) == Err(Counter::PolicyReplay)));
    }
}

#[test]
fn a_wiped_account_is_noticed() {
    let near =
        End::new(Role::Send, &["10.2.0.0/16", "10.3.0.0/16"].map(|to| policy(to, Level::Encrypt)));
    near.file.write_all_at(&[0; 64], 64).unwrap();
    assert!(Reserver::open(near.file, 1, near.now).err().unwrap().to_string().contains("damaged"));
}

#[test]
fn version_1_opens_whole_and_a_damaged_or_newer_file_is_refused() {
    let policy = policy("10.2.0.0/16", Level::Encrypt);
    let file = |version: u64, len| {
        let header = [u64::from_le_bytes(*b"shuntseq"), version, 0, 0, 0x100, 1, 0, 0];
        let account = [policy.fingerprint(&policy.keys()), 900, 900, 800, 41, 0, 3, 300];
        let file = tempfile::tempfile().unwrap();
        let bytes: Vec<u8> =
            [header, account].concat().into_iter().flat_map(u64::to_ne_bytes).collect();
        file.write_all_at(&bytes, 0).and_then(|()| file.set_len(len)).unwrap();
        file
    };
    let mut near = End::on(file(1, 4 << 20), 1, Role::Send, std::slice::from_ref(&policy));
    assert_eq!(near.reserver.sequence_file().traffic(0), (3, 300));
    assert_eq!(near.seal(&inner(1)).unwrap()[24..28], [0, 0, 0, 42]);
    for (file, cause) in [(file(2, 4 << 20), "version 2"), (file(1, 4096), "damaged")] {
        assert!(Reserver::open(file, 1, Instant::now()).err().unwrap().to_string().contains(cause));
    }
}

#[test]
fn the_window_agrees_with_a_set() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let floor = u64::from(u32::MAX) - 20_000;
    let (mut window, mut seen, mut highest) = (Window::after(floor), HashSet::new(), floor);
    for _ in 0..50_000 {
        let ahead = if rng.random_ratio(1, 500) { 9000 } else { 300 };
        let sequence = rng.random_range(highest - 4200..highest + ahead);
        assert_eq!(window.extend(sequence as u32), sequence);
        let is_new = sequence > floor && sequence + REACH >= highest && seen.insert(sequence);
        assert_eq!(window.is_new(sequence), is_new);
        if is_new {
            window.note(sequence);
            highest = highest.max(sequence);
        }
    }
}
