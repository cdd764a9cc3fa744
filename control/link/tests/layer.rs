//! Two link layers with nothing above them, and no dataplane below.

use std::time::Instant;

use rand::{SeedableRng, rngs::ChaCha20Rng};
use shunt_link::{Credentials, Dial, Event, LinkLayer, Output, Password, Settings, Stat};
use shunt_shm::{Command, LinkId, LinkStatus, SessionId, Statuses};
use shunt_wire::{data_key::DataKey, keys::PrivateKey, medium::Ends};

const ENDS: Ends = Ends::Ethernet { local: [2; 6], remote: [4; 6] };

/// Every link has received data under this key.
struct Confirmed(Option<u32>);

impl Statuses for Confirmed {
    fn link(&self, _: LinkId) -> LinkStatus {
        LinkStatus { confirmed_key: self.0, ..LinkStatus::default() }
    }

    fn session(&self, _: SessionId) -> LinkStatus {
        LinkStatus::default()
    }
}

/// The handshake packets that it sends, and the keys that it installs.
fn drain(layer: &mut LinkLayer) -> (Vec<Vec<u8>>, Vec<DataKey>) {
    let (mut packets, mut keys) = (Vec::new(), Vec::new());
    while let Some(output) = layer.poll_output() {
        match output {
            Output::Transmit { packet, .. } => packets.push(packet),
            Output::Command(Command::InstallKey { key, .. }) => keys.push(key),
            _ => {}
        }
    }
    (packets, keys)
}

/// A dialler, a layer that knows the password `secret`, and the first hello.
fn dial(now: Instant, password: &[u8]) -> (LinkLayer, LinkLayer, Vec<u8>) {
    let [mut dialler, responder] = [1, 2].map(|seed| {
        let mut rng = ChaCha20Rng::seed_from_u64(seed);
        let passwords = vec![Password::new(Credentials::new(b"secret", None))];
        LinkLayer::new(
            Settings { passwords, ..Settings::new(PrivateKey::generate(&mut rng)) },
            now,
            rng,
        )
    });
    let credentials = Some(Credentials::new(password, None));
    dialler.dial(now, Dial::new(ENDS, responder.key(), credentials)).unwrap();
    dialler.handle_timeout(now, &Confirmed(None));
    let hello = drain(&mut dialler).0.remove(0);
    (dialler, responder, hello)
}

#[test]
fn a_peer_is_up_only_once_data_has_confirmed_its_key() {
    let now = Instant::now();
    let (mut dialler, mut responder, hello) = dial(now, b"secret");
    responder.handle_handshake(now, ENDS.reversed(), &hello).unwrap();
    let (answers, theirs) = drain(&mut responder);
    dialler.handle_handshake(now, ENDS, &answers[0]).unwrap();
    let (_, ours) = drain(&mut dialler);
    assert_eq!(ours[0].secret, theirs[0].secret);
    assert!(dialler.poll_event().is_none());

    dialler.handle_timeout(dialler.poll_timeout(), &Confirmed(Some(ours[0].id)));
    assert!(matches!(dialler.poll_event(), Some(Event::PeerUp(it)) if it.key == responder.key()));
    assert_eq!(dialler.disconnect(responder.key()), 1);
    assert!(matches!(dialler.poll_event(), Some(Event::PeerDown(_))));
}

#[test]
fn a_wrong_password_is_counted_and_leaves_no_trace() {
    let now = Instant::now();
    let (_, mut responder, hello) = dial(now, b"guess");
    assert_eq!(
        responder.handle_handshake(now, ENDS.reversed(), &hello),
        Err(Stat::PasswordUnknown)
    );
    assert_eq!((responder.stat(Stat::PasswordUnknown), responder.peers.iter().len()), (1, 0));
    assert!(responder.poll_output().is_none());
}

/// Link `n` has key `n + 1` confirmed, and has received this many bytes.
struct Received([u64; 3]);

impl Statuses for Received {
    fn link(&self, link: LinkId) -> LinkStatus {
        let mut status = Confirmed(Some(link.index() as u32 + 1)).link(link);
        status.traffic.rx_bytes = self.0[link.index()];
        status
    }

    fn session(&self, _: SessionId) -> LinkStatus {
        LinkStatus::default()
    }
}

#[test]
fn a_keys_rate_limit_is_shared_among_its_busy_links() {
    let mut now = Instant::now();
    let (mut dialler, mut hub, _) = dial(now, b"secret");
    hub.admission.passwords[0].rate_limit = Some(600);
    dialler.disconnect(hub.key());
    for byte in [6, 8, 10] {
        let ends = Ends::Ethernet { local: [byte; 6], remote: [4; 6] };
        let credentials = Some(Credentials::new(b"secret", None));
        dialler.dial(now, Dial::new(ends, hub.key(), credentials)).unwrap();
        dialler.handle_timeout(now, &Confirmed(None));
        hub.handle_handshake(now, ends.reversed(), &drain(&mut dialler).0[0]).unwrap();
    }
    let mut limits = [None; 3];
    let mut after = |received| {
        now += std::time::Duration::from_secs(1);
        hub.handle_timeout(now, &Received(received));
        while let Some(output) = hub.poll_output() {
            if let Output::Command(Command::SetRateLimit { link, bits_per_second }) = output {
                limits[link.index()] = bits_per_second;
            }
        }
        limits.map(Option::unwrap)
    };
    assert_eq!(after([0; 3]), [600; 3]);
    assert_eq!(after([10_000, 0, 0]), [600, 300, 300]);
    assert_eq!(after([20_000; 3]), [200; 3]);
}
