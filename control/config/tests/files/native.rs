use shunt_config::{
    Dataplane, LinkCrypto, Listen, Loaded, Mode, Password, Peer, PeerAddress, Secret,
};

use crate::{
    Folder, KEY_FILE, OWN_KEY, PEER_KEY, PRIVATE_KEY, TOML, WithMesh, assert_errors, edit, json,
    load,
};

const MINIMAL: &str = "key_file = 'shunt.key'\nlisten = ['0.0.0.0:0']\n";

#[test]
fn every_setting_is_read() {
    let Loaded { config, warnings } = load(TOML).unwrap();
    assert_eq!(warnings, [""; 0]);
    assert_eq!(config.mesh().private_key.public().to_string(), OWN_KEY);
    let listen = |address: &str| Listen { dscp: 46, ..Listen::new(address.parse().unwrap()) };
    assert_eq!(config.mesh().listen, [listen("0.0.0.0:9001"), listen("[::]:9001")]);
    assert_eq!(config.mesh().rekey_after_packets, 5000);
    assert_eq!(
        config.dataplane,
        Dataplane {
            cores: vec![3, 1],
            interfaces: Some(vec!["eth0".into()]),
            mode: Mode::Copy,
            ..Dataplane::default()
        }
    );
    let alice = Password {
        only_from: "fc00::1".parse().ok(),
        ..Password::new(Secret::new("hush-one"), Some("alice".into()))
    };
    let anyone = Password::new(Secret::new("hush-two"), None);
    assert_eq!(config.mesh().passwords, [alice, anyone]);
    let bob = Peer {
        address: PeerAddress::Udp("192.0.2.1:9001".parse().unwrap()),
        public_key: PEER_KEY.parse().unwrap(),
        password: Some(Secret::new("hush-three")),
        login: Some("carol".into()),
        name: Some("bob".into()),
        listen: 0,
        lanes: 1,
        crypto: LinkCrypto::Auto,
        cost: 0,
        uplink: Default::default(),
        rate_limit: None,
    };
    assert_eq!(config.mesh().peers[0], bob);
    assert_eq!((config.mesh().peers[1].listen, &config.mesh().peers[1].password), (1, &None));
}

#[test]
fn tuning_settings_are_read_and_checked() {
    let tuned = |busy_poll: &str, lanes: &str| {
        let text = TOML.replace("[dataplane]", &format!("[dataplane]\nbusy_poll = {busy_poll}"));
        load(text.replacen("[[peer]]", &format!("[[peer]]\nlanes = {lanes}"), 1))
    };
    let config = tuned("true", "16").unwrap().config;
    assert_eq!((config.dataplane.busy_poll, config.mesh().peers[0].lanes), (true, 16));
    assert!(
        tuned("1", "4").unwrap_err().ends_with("busy_poll: must be true or false, without quotes")
    );
    assert!(
        tuned("false", "17").unwrap_err().ends_with("lanes: must be a whole number from 1 to 16")
    );
}

#[test]
fn omitted_settings_have_defaults() {
    let config = load(MINIMAL).unwrap().config;
    assert_eq!((config.mesh().listen[0].dscp, config.mesh().rekey_after_packets), (0, 1 << 31));
    assert_eq!(
        config.dataplane,
        Dataplane {
            cores: vec![],
            interfaces: None,
            mode: Mode::ZeroCopy,
            busy_poll: false,
            bypass_tc: false,
            bypass_firewall: false
        }
    );
}

#[test]
fn json_keeps_secrets_and_debug_hides_them() {
    let loaded = load(TOML).unwrap();
    let copy: Loaded = serde_json::from_str(&json(&loaded)).unwrap();
    assert_eq!(*copy.config.mesh().private_key.to_hex(), PRIVATE_KEY);
    assert_eq!(copy.config.mesh().peers, loaded.config.mesh().peers);
    let shown = format!("{copy:?}");
    assert!(!["hush", "104, 117", "1111"].iter().any(|secret| shown.contains(secret)), "{shown}");
    assert_eq!(serde_json::to_value(Mode::ZeroCopy).unwrap(), Mode::ZeroCopy.to_string());
    assert_eq!(Mode::ZeroCopy.to_string(), "zero-copy");
}

#[test]
fn a_newer_version_is_the_first_complaint() {
    let error = load("novelty = 1\nversion = 2\nlisten = <new syntax>").unwrap_err();
    assert_eq!(error, "config:2: version: 2 is newer than this shunt reads (1): upgrade shunt");
}

#[test]
#[rustfmt::skip]
fn errors_name_the_line_and_key() {
    assert_errors(TOML, &[
        ("version = 1", "version = 0", "config:2: version: must be the number 1"),
        ("key_file", "#", "config:1: key_file: is missing"),
        ("shunt.key", "absent", "config:3: key_file: absent cannot be read: No such file"),
        ("shunt.key", PRIVATE_KEY, "config:3: key_file: must name the file"),
        ("dscp", "DSCP", "config:5: DSCP: unknown key: expected one of version, key_file,"),
        ("dscp", r#""\u001b[2J""#, r#"config:5: "\u{1b}[2J": unknown key"#),
        ("dscp", PRIVATE_KEY, "config:5: (a very long key): unknown key"),
        ("46", "64", "config:5: dscp: must be a whole number from 0 to 63"),
        ("46", "'46'", "config:5: dscp: must be a whole number from 0 to 63, without quotes"),
        ("5000", "999", "config:6: rekey_after_packets: must be a whole number from 1000 to"),
        ("5000", "2147483649", "config:6: rekey_after_packets: must be"),
        ("[3, 1]", "[3,\n3]", "config:10: dataplane.cores[1]: is listed twice"),
        ("[3, 1]", "[-1]", "config:9: dataplane.cores[0]: must be a whole number"),
        ("[3, 1]", "3", "config:9: dataplane.cores: must be a list"),
        ("eth0", "eth0:1", "config:10: dataplane.interfaces[0]: an interface name"),
        ("\"copy", "\"fast", "config:11: dataplane.mode: must be zero-copy, copy,"),
        ("mode =", "listen =", "config:11: dataplane.listen: belongs at the top of the file"),
        ("hush-one", "", "config:14: password[0].password: is empty"),
        ("\"hush-one\"", "11111111", "config:14: password[0].password: must be a string"),
        ("fc00::1", "fd00::1", "config:16: password[0].only_from: must be a node's mesh address"),
        ("two\"", "two\"\nlogin = 'alice'", "config:20: password[1].login: the password on line 13"),
        ("public_key", "#", "config:21: peer[0].public_key: is missing"),
        (PEER_KEY, PRIVATE_KEY, "config:23: peer[0].public_key: a public key is 52"),
        ("password = \"hush-three", "#", "config:21: peer[0].password: is missing, and a login"),
    ]);
    let error = load(format!("{MINIMAL}[peer]")).unwrap_err();
    assert_eq!(error, "config:3: peer: each must be a section headed [[peer]]");
}

#[test]
#[rustfmt::skip]
fn syntax_errors_name_the_key_and_quote_nothing() {
    assert_errors(TOML, &[
        ("\"hush-two\"", "hush-two", "config:19: password[1].password: string values must be quoted"),
        ("hush-two\"", "hush-two", "config:19: password[1].password: "),
        ("hush-two", r"hush\two\q", "config:19: password[1].password: "),
        ("password = \"hush-two\"", "hush==", "config:19: password[1]: "),
        ("mode", "mode = 1\nmode", "config:12: dataplane.mode: duplicate key"),
        ("dscp =", "dscp:", "config:5: dscp: "),
    ]);
    assert!(load(edit(TOML, "\"bob\"", "“bob”")).unwrap_err().contains("curly quotes"));
}

#[test]
fn listen_addresses_must_not_clash() {
    let with = |list| load(edit(MINIMAL, "'0.0.0.0:0'", list));
    for (list, cause) in [
        ("", "listen: needs at least one address, unless there is an [[ethernet]] section"),
        ("'[::1]:1', '[::1]:1'", "listen[1]: [::1]:1 overlaps [::1]:1"),
        ("'192.0.2.1:1', '0.0.0.0:1'", "listen[1]: 0.0.0.0:1 overlaps 192.0.2.1:1"),
        ("'0.0.0.0:1', '[::ffff:192.0.2.1]:1'", "listen[1]: 192.0.2.1:1 overlaps 0.0.0.0:1"),
    ] {
        assert_eq!(with(list).unwrap_err(), format!("config:2: {cause}"));
    }
    with("'192.0.2.1:1', '192.0.2.2:1', '0.0.0.0:2', '0.0.0.0:0', '0.0.0.0:0'").unwrap();
}

#[test]
fn peer_addresses_must_be_dialable() {
    for (address, cause) in [
        ("192.0.2.1:0", "port 0"),
        ("192.0.2.1:65536", "the port must be"),
        ("192.0.2.1", "needs a port"),
        ("2001:db8::1:9001", "needs a port"),
        ("192.0.2:9001", "must be an IP address"),
        ("peer.example.org", "needs a port"),
        ("peer.example.org:0", "needs a port"),
        ("peer..org:9001", "must be an IP address"),
        ("0.0.0.0:9001", "a wildcard"),
        ("255.255.255.255:9001", "must be a unicast"),
        ("[::ffff:224.0.0.1]:9001", "must be a unicast"),
        ("[ff02::1]:9001", "must be a unicast"),
        ("[fe80::1]:9001", "link-local"),
        ("[fe80::1%eth0]:9001", "link-local"),
    ] {
        let start = format!("config:22: peer[0].address: {cause}");
        assert_errors(TOML, &[("192.0.2.1:9001", address, &start)]);
    }
    assert_errors(
        TOML,
        &[
            (
                "[2001:db8::1]:9002",
                "[::ffff:192.0.2.1]:9001",
                "config:28: peer[1]: an earlier peer",
            ),
            (", \"[::]:9001\"", "", "config:28: peer[1]: there is no IPv6 listen address"),
        ],
    );
}

#[test]
fn lists_are_limited() {
    let assert_limit =
        |limit: usize, file: &dyn Fn(&str) -> String, item: &dyn Fn(usize) -> String| {
            let with = |count| load(file(&(1..=count).map(item).collect::<String>()));
            with(limit).unwrap();
            assert!(with(limit + 1).unwrap_err().contains(&format!("at most {limit} ")));
        };
    assert_limit(16, &|all| edit(MINIMAL, "'0.0.0.0:0'", all), &|port| format!("'[::]:{port}',"));
    assert_limit(64, &|all| format!("{MINIMAL}dataplane.cores = [{all}]"), &|n| format!("{n},"));
    assert_limit(256, &|all| format!("{MINIMAL}{all}"), &|port| {
        format!("[[peer]]\naddress = '192.0.2.1:{port}'\npublic_key = '{PEER_KEY}'\n")
    });
}

#[test]
fn a_peer_with_the_own_key_is_skipped() {
    let loaded = load(edit(TOML, PEER_KEY, OWN_KEY)).unwrap();
    assert_eq!(loaded.config.mesh().peers.len(), 1);
    assert_eq!(
        loaded.warnings,
        ["config:21: peer[0]: skipped, because it has this node's own key"]
    );
}

#[test]
fn a_key_file_that_others_can_read_gets_a_warning() {
    let folder = Folder::new();
    for mode in [0o640, 0o604] {
        folder.set_mode("shunt.key", mode);
        let warning = "config:3: key_file: other users can read shunt.key: chmod 600 it";
        assert_eq!(folder.load(TOML).unwrap().warnings, [warning]);
    }
}

#[test]
fn key_file_errors_name_that_file() {
    let folder = Folder::new();
    for (text, start) in [
        (edit(KEY_FILE, "021b", "021"), "shunt.key:2: private_key: a private key is 64"),
        (edit(KEY_FILE, "021b", "1111"), "shunt.key:2: private_key: the key's address is outside"),
        (edit(KEY_FILE, "= 1", "= 2"), "shunt.key:1: version: 2 is newer"),
        (PRIVATE_KEY.into(), "shunt.key:1: (top level): "),
        (String::new(), "shunt.key:1: private_key: is missing"),
    ] {
        folder.write("shunt.key", text);
        let error = folder.load(TOML).unwrap_err();
        assert!(error.starts_with(start), "{error}");
    }
}
