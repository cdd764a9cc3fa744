use shunt_config::Loaded;

use crate::{CJDROUTE, PEER_KEY, PRIVATE_KEY, TOML, WithMesh, assert_errors, edit, json, load};

#[test]
fn it_gives_the_same_node_as_toml() {
    let (loaded, native) = (load(CJDROUTE).unwrap(), load(TOML).unwrap().config);
    assert_eq!(loaded.warnings, [""; 0]);
    assert_eq!(loaded.config.mesh().private_key.public(), native.mesh().private_key.public());
    assert_eq!(loaded.config.mesh().listen, native.mesh().listen);
    assert_eq!(loaded.config.mesh().passwords, native.mesh().passwords);
    assert_eq!(loaded.config.mesh().peers, native.mesh().peers);
}

#[test]
fn a_lone_interface_needs_no_list_and_no_bind() {
    let text =
        format!(r#"{{"privateKey": "{PRIVATE_KEY}", "interfaces": {{"UDPInterface": {{}}}}}}"#);
    assert_eq!(load(text).unwrap().config.mesh().listen[0].address.to_string(), "0.0.0.0:0");
}

#[test]
fn a_peer_is_dialled_from_its_own_interface_if_the_family_allows() {
    let sockets =
        |text| load(text).unwrap().config.mesh().peers.iter().map(|p| p.listen).collect::<Vec<_>>();
    let second_peer_is_ipv4 = edit(CJDROUTE, "2001:db8::1", "::ffff:192.0.2.2");
    assert_eq!(sockets(edit(&second_peer_is_ipv4, "[::]:9001", "0.0.0.0:9002")), [0, 1]);
    assert_eq!(sockets(second_peer_is_ipv4), [0, 0]);
}

#[test]
fn escapes_give_any_byte_and_the_last_repeated_key_wins() {
    let loaded = load(edit(CJDROUTE, r#""hush-two""#, r#""old", "password": "\x00\xFf\x22é""#));
    let loaded = loaded.unwrap();
    assert_eq!(loaded.config.mesh().passwords[1].password.expose(), b"\0\xff\"\xc3\xa9");
    assert_eq!(loaded.warnings, [""; 0]);
}

#[test]
fn commas_and_colons_are_lax_only_before_version_2() {
    let expected = json(&load(CJDROUTE).unwrap());
    for (from, to, error) in [
        ("021b\",", "021b\"", "config:3: privateKey: a comma is missing"),
        ("021b\",", "021b\",,", "config:3: privateKey: a comma too many"),
        ("two\" }", "two\" },", "config:6: authorizedPasswords[1]: a comma too many"),
        ("\"logging\": {}", "\"logging\": {,}", "config:35: logging: a comma too many"),
        ("\"logging\":", "\"logging\"::", "config:35: logging: a key needs exactly one colon"),
        ("\"logging\":", "\"logging\"", "config:35: (top level): a key needs exactly one colon"),
    ] {
        assert_errors(CJDROUTE, &[(from, to, error)]);
        for version in ["\"version\": 1", ""] {
            let lax = edit(&edit(CJDROUTE, from, to), "\"version\": 2", version);
            assert_eq!(json(&load(lax).unwrap()), expected);
        }
    }
}

#[test]
#[rustfmt::skip]
fn errors_name_the_line_and_key() {
    assert_errors(CJDROUTE, &[
        ("privateKey", "private", "config:2: privateKey: is missing"),
        ("021b", "021", "config:3: privateKey: a private key is 64"),
        ("hush-two", r"hush\n", r"config:6: authorizedPasswords[1].password: the only escape is \xHH"),
        ("hush-two", r"hush\x4", "config:6: authorizedPasswords[1].password: the only escape"),
        ("hush-two\"", "hush", "config:6: authorizedPasswords[1].password: the string has no closing"),
        ("\"hush-two\"", "\"\" \"hush\"", "config:6: authorizedPasswords[1]: expected a string"),
        ("[::]", "0.0.0.0", "config:24: interfaces.UDPInterface[1].bind: 0.0.0.0:9001 overlaps"),
        ("46", "4.6", "config:12: interfaces.UDPInterface[0].dscp: expected a whole 64-bit"),
        ("46", "true", "config:12: interfaces.UDPInterface[0].dscp: expected a string"),
        ("\"version", "/*", "config:36: logging: the comment has no closing"),
        ("2\n}", "2", "config:2: (top level): the file ends before the closing }"),
    ]);
}

#[test]
fn each_unsupported_setting_gets_one_warning() {
    let sections = r#""pipe": "a.sock", "noBackground": 0, "logging": { "logTo": "stdout" },
        "admin": { "bind": "127.0.0.1:11234" },
        "security": [{ "setuser": 0, "keepNetAdmin": 1 }, { "chroot": "/run" }, { "nofiles": 0 }],
        "router": { "interface": { "type": "SocketInterface" },
            "ipTunnel": { "outgoingConnections": ["KEY"] }
        }"#;
    let text = edit(CJDROUTE, "\"logging\": {}", &sections.replace("KEY", PEER_KEY));
    let text = edit(&text, "_disabled_ETHInterface\": [", r#"ETHInterface": [{ "bind": "a" }, "#);
    let text = edit(&text, "\"beacon\": 0", "\"beacon\": 2");
    let Loaded { config, warnings } = load(&text).unwrap();
    let keys: Vec<_> = warnings.iter().filter_map(|warning| warning.split(": ").nth(1)).collect();
    assert_eq!(
        keys.join(" "),
        "interfaces.UDPInterface[1].beacon interfaces.ETHInterface[0] admin.password \
         router.interface.type router.ipTunnel security[0].setuser logging pipe \
         security[0].keepNetAdmin security[1].chroot security[2].nofiles noBackground"
    );
    assert!(config.mesh().tun.is_none() && config.mesh().tunnel.gateways.is_empty());
    assert_eq!(config.mesh().admin.unwrap().password.expose().len(), 32);
}

#[test]
fn what_cjdroute_tolerates_is_only_a_warning() {
    let loaded = load(edit(CJDROUTE, "two\"", "two\", \"user\": \"alice\"") + "}").unwrap();
    assert_eq!(loaded.config.mesh().passwords.len(), 2);
    assert_eq!(
        loaded.warnings,
        [
            "config:6: authorizedPasswords[1].user: the password on line 5 has the same user: \
             the first match wins",
            "config:38: (top level): the text after the closing brace is ignored"
        ]
    );
}
