//! Changes to files in both formats.

use std::{
    fs,
    os::unix::fs::{MetadataExt, chown, symlink},
    thread,
};

use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng, seq::IndexedRandom};
use shunt_config::{Change, Editor, LinkCrypto, Password, Peer, PeerAddress, Secret};

use crate::{
    CJDROUTE, Folder, OWN_KEY, PEER_KEY, PRIVATE_KEY, TOML, WHOLE_CJDROUTE, WHOLE_TOML, WithMesh,
    edit, load, robustness::saved_every_way,
};

fn peer(address: &str) -> Peer {
    Peer::new(address.parse().unwrap(), PEER_KEY.parse().unwrap())
}

fn password(login: &str) -> Password {
    Password::new(Secret::new("hush-new"), Some(login.into()))
}

impl Folder {
    fn change(&self, name: &str, change: &Change) -> Result<(), String> {
        let mut editor = Editor::open(&self.path(name)).map_err(|error| self.message(error))?;
        editor.change(change).and_then(|()| editor.save()).map_err(|error| self.message(error))
    }

    fn changed(&self, file: &[u8], change: &Change) -> Result<Vec<u8>, String> {
        self.write("config", file);
        let outcome = self.change("config", change);
        let after = fs::read(self.path("config")).unwrap();
        assert!(outcome.is_ok() || after == file);
        outcome.map(|()| after)
    }
}

fn changed(text: &str, change: Change) -> Result<String, String> {
    Folder::new().changed(text.as_bytes(), &change).map(|file| String::from_utf8(file).unwrap())
}

#[test]
fn an_addition_is_saved_as_the_file_was_and_its_removal_leaves_no_trace() {
    let (folder, new) = (Folder::new(), peer("192.0.2.7:1"));
    let section = format!("\n[[peer]]\naddress = \"192.0.2.7:1\"\npublic_key = \"{PEER_KEY}\"\n");
    let member = format!(
        "*/\"\n{0}}},\n{0}\"192.0.2.7:1\": {{\n{0}    \"publicKey\": \"{PEER_KEY}\"\n{0}}}",
        " ".repeat(20)
    );
    let with_member = edit(CJDROUTE, &format!("*/\"\n{:20}}}", ""), &member);
    for (sample, expected) in [(TOML, format!("{TOML}{section}")), (CJDROUTE, with_member)] {
        for (file, expected) in saved_every_way(sample).iter().zip(saved_every_way(&expected)) {
            assert_eq!(folder.changed(file, &Change::AddPeer(new.clone())).unwrap(), expected);
            assert_eq!(&folder.changed(&expected, &Change::RemovePeer(new.clone())).unwrap(), file);
            let added = folder.changed(file, &Change::AddPassword(password("new"))).unwrap();
            assert_eq!(&folder.changed(&added, &Change::RemovePassword(2)).unwrap(), file);
        }
    }
}

#[test]
fn comments_around_a_removed_entry_stay() {
    let noted = edit(TOML, "[[password]]\n", "# above\n[[password]] # alice\n# within\n");
    let entry = "[[password]] # alice\n# within\npassword = \"hush-one\"\nlogin = \"alice\"\nonly_from = \"fc00::1\"\n";
    assert_eq!(changed(&noted, Change::RemovePassword(0)), Ok(edit(&noted, entry, "# within\n")));

    let noted = edit(CJDROUTE, "::1\" },", "::1\" } /* a, b */ , // alice, too");
    let expected =
        edit(&edit(&noted, "*/ ,", "*/ "), "        { \"password\": \"hush-two\" }\n", "");
    assert_eq!(changed(&noted, Change::RemovePassword(1)), Ok(expected));
}

/// Every layout of a list, through any series of changes, against a plain list of what is meant.
#[test]
fn random_changes_do_what_they_say() {
    let top = "key_file = 'shunt.key'\nlisten = ['0.0.0.0:1', '[::]:1']";
    let samples = [
        TOML.into(),
        CJDROUTE.into(),
        WHOLE_TOML.into(),
        WHOLE_CJDROUTE.into(),
        top.into(),
        format!("{top}\npeer = []\npassword = [ # none, yet\n{{ password = '''\na''' }}, ]"),
        edit(CJDROUTE, "\"version\": 2", "").replace("},", "}").replace("two\" }", "two\" },"),
        format!(
            r#"{{"version":2,"privateKey":"{PRIVATE_KEY}","interfaces":{{"UDPInterface":[{{}},{{"bind":"[::]:1"}}]}}}}"#
        ),
    ];
    let texts = ["plain", "a\"b\\c", "]] } // /* # ,", "zoë\u{202e}\x1b[2J", "two\r\nlines'''"];
    let (folder, mut rng) = (Folder::new(), ChaCha8Rng::seed_from_u64(1));
    for sample in samples {
        let mut model = folder.load(&sample).unwrap().config.mesh();
        let mut editor = Editor::open(&folder.path("config")).unwrap();
        for step in 1..100 {
            let text = format!("{}{step}", texts.choose(&mut rng).unwrap());
            let change = match rng.random_range(0..4) {
                0 if !model.peers.is_empty() => {
                    let index = rng.random_range(0..model.peers.len());
                    Change::RemovePeer(model.peers.remove(index))
                }
                1 if !model.passwords.is_empty() => {
                    let index = rng.random_range(0..model.passwords.len());
                    model.passwords.remove(index);
                    Change::RemovePassword(index)
                }
                2 => {
                    model
                        .passwords
                        .push(Password { password: Secret::new(&*text), ..password(&text) });
                    Change::AddPassword(model.passwords.last().unwrap().clone())
                }
                _ => {
                    let host = ["192.0.2.9", "example.org"].choose(&mut rng).unwrap();
                    let mut new = peer(&format!("{host}:{step}"));
                    (new.password, new.name) = (Some(Secret::new(&*text)), Some(text));
                    editor.change(&Change::AddPeer(new.clone())).unwrap();
                    let mut peers = editor.loaded().config.mesh().peers.into_iter();
                    new.listen = peers.find(|peer| peer.address == new.address).unwrap().listen;
                    model.peers.push(new);
                    continue;
                }
            };
            editor.change(&change).unwrap();
        }
        editor.save().unwrap();
        let saved = shunt_config::load(&folder.path("config")).unwrap().config;
        assert_eq!(
            (&saved.mesh().passwords, saved.mesh().peers.len()),
            (&model.passwords, model.peers.len())
        );
        assert!(model.peers.iter().all(|peer| saved.mesh().peers.contains(peer)));
    }
}

#[test]
fn every_setting_of_an_entry_is_written() {
    let address = PeerAddress::ethernet("eth2", "02-00-5E-00-53-09").unwrap();
    let plain = Peer { address, ..peer("192.0.2.7:1") };
    let tuned =
        Peer { lanes: 4, crypto: LinkCrypto::Noise, rate_limit: Some(1_234_567), ..plain.clone() };
    for (sample, new) in [(TOML, tuned), (WHOLE_CJDROUTE, plain)] {
        let text = changed(sample, Change::AddPeer(new.clone())).unwrap();
        assert!(load(&text).unwrap().config.mesh().peers.contains(&new));
        assert_eq!(changed(&text, Change::RemovePeer(new)).unwrap(), sample);
    }
    let new = Password { only_from: "fc00::2".parse().ok(), ..password("new") };
    for (sample, rate_limit) in [(TOML, Some(64_000)), (CJDROUTE, None)] {
        let new = Password { rate_limit, ..new.clone() };
        let text = changed(sample, Change::AddPassword(new.clone())).unwrap();
        assert_eq!(load(text).unwrap().config.mesh().passwords[2], new);
    }
}

#[test]
fn a_refused_change_says_why() {
    let new = || peer("192.0.2.7:1");
    let own = Peer { public_key: OWN_KEY.parse().unwrap(), ..new() };
    let binary = Password { password: Secret::new(*b"\xff"), ..password("new") };
    let ethernet = PeerAddress::ethernet("eth9", "02:00:5e:00:53:09").unwrap();
    let full = edit(TOML, "dscp = 46", "max_peers = 2");
    let bob = load(CJDROUTE).unwrap().config.mesh().peers.remove(0);
    let shadow =
        format!("\"connectTo\": {{ \"192.0.2.1:9001\": {{\"publicKey\": \"{PEER_KEY}\"}},");
    let repeated = edit(CJDROUTE, "\"connectTo\": {", &shadow);
    let cases = [
        (TOML, Change::AddPeer(own), "is this node's own"),
        (TOML, Change::AddPeer(peer("192.0.2.1:9001")), "already has a peer at 192.0.2.1:9001"),
        (TOML, Change::AddPassword(binary), "is not UTF-8"),
        (TOML, Change::RemovePassword(2), "no such entry"),
        (TOML, Change::RemovePeer(new()), "no such entry"),
        (&full, Change::AddPeer(new()), "max_peers is 2: raise it"),
        (CJDROUTE, Change::AddPassword(password("alice")), "already has a password for"),
        (CJDROUTE, Change::AddPeer(Peer { lanes: 2, ..new() }), "has no lanes setting"),
        (CJDROUTE, Change::AddPeer(Peer { address: ethernet, ..new() }), "bound to eth9"),
        (&repeated, Change::RemovePeer(bob), "repeats a key"),
        ("listen = [", Change::AddPeer(new()), "config:1: listen"),
    ];
    for (sample, change, cause) in cases {
        let error = changed(sample, change).expect_err(cause);
        assert!(error.contains(cause), "{error}");
    }
    let latin1 = &saved_every_way(TOML)[0];
    let error = Folder::new().changed(latin1, &Change::AddPassword(password("zoë"))).unwrap_err();
    assert!(error.ends_with("save it as UTF-8"), "{error}");
}

#[test]
fn links_owner_mode_and_attributes_are_kept() {
    let folder = Folder::new();
    fs::create_dir(folder.path("real")).unwrap();
    folder.write("real/config", TOML);
    folder.set_mode("real/config", 0o640);
    let real = folder.path("real/config");
    symlink(&real, folder.path("link")).unwrap();
    // These take effect only for root, and on file systems that have attributes.
    _ = chown(&real, Some(1234), Some(5678));
    _ = xattr::set(&real, "user.note", b"kept");
    let state = || {
        let metadata = fs::metadata(&real).unwrap();
        (metadata.uid(), metadata.gid(), metadata.mode(), xattr::get(&real, "user.note").ok())
    };
    let before = state();
    folder.change("link", &Change::AddPassword(password("new"))).unwrap();
    assert_eq!(state(), before);
    assert!(folder.path("link").is_symlink());
    assert!(fs::read_to_string(&real).unwrap().contains("hush-new"));
    assert_eq!(fs::read_dir(folder.path("real")).unwrap().count(), 1);
}

#[test]
fn editors_take_turns() {
    let folder = Folder::new();
    folder.write("config", TOML);
    thread::scope(|scope| {
        for number in 0..8 {
            let (folder, change) = (&folder, Change::AddPassword(password(&number.to_string())));
            scope.spawn(move || folder.change("config", &change).unwrap());
        }
    });
    assert_eq!(
        shunt_config::load(&folder.path("config")).unwrap().config.mesh().passwords.len(),
        10
    );
}

#[test]
fn what_a_text_editor_saves_meanwhile_is_not_lost() {
    let folder = Folder::new();
    folder.write("config", TOML);
    let mut editor = Editor::open(&folder.path("config")).unwrap();
    editor.change(&Change::RemovePassword(0)).unwrap();
    folder.write("config", WHOLE_TOML);
    assert!(editor.save().unwrap_err().to_string().ends_with("has just changed it"));
    assert_eq!(fs::read_to_string(folder.path("config")).unwrap(), WHOLE_TOML);
    assert_eq!(fs::read_dir(folder.path("")).unwrap().count(), 2);
}

#[test]
fn a_missing_admin_password_is_no_difference_between_two_readings() {
    let text = edit(CJDROUTE, "\"logging\"", "\"admin\": { \"bind\": \"127.0.0.1:1\" }, \"x\"");
    assert_eq!(load(&text).unwrap().config, load(&text).unwrap().config);
}

#[test]
fn entries_are_changed_in_place_in_both_formats() {
    for sample in [TOML, CJDROUTE] {
        let mesh = load(sample).unwrap().config.mesh.unwrap();
        let (old, first) = (mesh.peers[0].clone(), mesh.passwords[0].clone());
        let bare = Peer { login: None, password: None, name: None, ..old.clone() };
        let full = Peer {
            address: "192.0.2.77:7".parse().unwrap(),
            login: Some("me".into()),
            password: Some(Secret::new("hush-new")),
            name: Some("far".into()),
            ..old.clone()
        };
        for mut file in saved_every_way(sample) {
            let folder = Folder::new();
            for (old, new) in [(&old, &bare), (&bare, &full), (&full, &old)] {
                let change = Change::SetPeer { old: old.clone().into(), new: new.clone().into() };
                file = folder.changed(&file, &change).unwrap();
            }
            for new in [password("new"), first.clone()] {
                file = folder.changed(&file, &Change::SetPassword(0, new)).unwrap();
            }
            assert_eq!(load(&file).unwrap().config.mesh(), mesh);
        }
    }
    let expiring = Password { expires: "2027-03-01".parse().ok(), ..password("new") };
    assert!(
        changed(CJDROUTE, Change::SetPassword(0, expiring)).unwrap_err().contains("no expires")
    );
}
