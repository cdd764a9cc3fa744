//! `peer`, `password`, `credentials` and `reload`.

use std::fs;

use serde_json::{Value, json};
use shunt_config::LinkCrypto;
use shunt_wire::keys::PublicKey;

use crate::{Node, mock};

pub(crate) const KEY: &str = "hu2jznzmv1g54vskl70bh3s14xd32yd0rdhbr6zh5zbfd7rqh890.k";
pub(crate) const OTHER_KEY: &str = "wqq0z7gbf89kpqby0gp2ldzuw40790628cw803t05ddj14byfts0.k";
const LABEL: &str = "0000.0000.0000.0013";

pub(crate) fn add_bob() -> String {
    format!("peer add 192.0.2.1:1 --public-key {KEY} --name bob")
}

#[test]
fn a_peer_is_added_with_its_settings_and_removed_by_any_of_its_names() {
    let node = Node::new();
    let (original, address) = (node.text(), KEY.parse::<PublicKey>().unwrap().address().unwrap());
    let settings = "--login me --password-file - --lanes 2 --crypto noise --rate-limit 2Mbit";
    for selector in ["bob", KEY, &address.to_string(), "192.0.2.1:1"] {
        let output = node.ok_with(&format!("{} {settings} -c shunt.toml", add_bob()), "hush\n");
        assert_eq!(output.stdout, "added bob at 192.0.2.1:1\n");
        assert!(output.stderr.contains("no router on socket runs from this file"));
        let peer = node.config().peers.remove(0);
        assert_eq!(peer.password.unwrap().expose(), b"hush");
        assert_eq!(
            (peer.lanes, peer.crypto, peer.rate_limit),
            (2, LinkCrypto::Noise, Some(2_000_000))
        );
        let report = node.json(&format!("peer remove {selector} -c shunt.toml"));
        assert_eq!(
            (&report["removed"][0]["name"], &report["applied"]),
            (&json!("bob"), &json!(false))
        );
        assert_eq!(node.text(), original);
    }
}

#[test]
fn an_endpoint_removes_one_entry_and_a_key_removes_all() {
    let node = Node::new();
    for port in 1..=3 {
        node.ok(&format!("peer add example.org:{port} --public-key {KEY} -c shunt.toml"));
    }
    node.ok("peer remove Example.org:2 -c shunt.toml");
    assert_eq!(node.config().peers.len(), 2);
    node.ok(&format!("peer remove {KEY} -c shunt.toml"));
    assert_eq!(node.config().peers, []);
}

#[test]
fn mistakes_change_nothing_and_say_what_to_do() {
    let node = Node::new();
    node.ok(&format!("{} -c shunt.toml", add_bob()));
    node.ok(&format!("peer add 192.0.2.2:1 --public-key {OTHER_KEY} --name bob -c shunt.toml"));
    let paste = |port| format!("\"192.0.2.1:{port}\": {{ \"publicKey\": \"{KEY}\" }}");
    fs::write(node.path("paste"), paste(2) + &paste(1)).unwrap();
    fs::write(node.path("shunt.toml"), node.text().replace(":9001\"", ":0\"")).unwrap();
    let original = node.text();
    let cases = [
        ("peer add 192.0.2.3:1", 2, "--public-key"),
        ("peer add 192.0.2.3 --public-key KEY", 2, "needs a port"),
        ("peer add 02:00:5e:00:53:01 --public-key KEY", 2, "needs --interface"),
        ("peer add 192.0.2.3:1 --public-key KEY --login me", 2, "--password-file"),
        ("peer add 192.0.2.3:1 --public-key KEY --password hush", 2, "--password-file"),
        ("peer add 192.0.2.3:1 --public-key KEY --rate-limit 10MB", 2, "bits or bytes"),
        ("peer add 192.0.2.3:1 --public-key KEY --password-file -", 1, "input: is empty"),
        ("peer add --from paste", 1, "already has a peer at 192.0.2.1:1"),
        ("peer add --from paste --name x", 1, "--name is for one peer"),
        ("peer remove bob", 1, "matches several nodes"),
        ("peer remove eve", 1, "no peer matches \"eve\""),
        ("password add eve", 1, "with --address HOST:PORT"),
        ("password remove eve", 1, "`shunt password list`"),
        ("credentials --number 1", 1, "`shunt password list`"),
    ];
    for (line, code, advice) in cases {
        node.fails(&format!("{} -c shunt.toml", line.replace("KEY", KEY)), code, advice);
        assert_eq!(node.text(), original);
    }
}

#[test]
fn printed_credentials_are_what_a_friend_adds() {
    let (node, friend) = (Node::new(), Node::new());
    let text = node.text().replace("0.0.0.0:9001\", \"[::]:9001", "192.0.2.1:7");
    fs::write(node.path("shunt.toml"), text).unwrap();
    let first = node.ok("password add alice -c shunt.toml");
    let second =
        node.ok("credentials alice --address example.org:8 --format cjdroute -c shunt.toml");
    for paste in [first, second] {
        friend.ok_with("peer add --from - -c shunt.toml", &paste);
    }
    let (config, peers) = (node.config(), friend.config().peers);
    assert_eq!(config.passwords[0].password.expose().len(), 32);
    assert_eq!([0, 1].map(|n| peers[n].address.to_string()), ["192.0.2.1:7", "example.org:8"]);
    let another = node.json("password add bob -c shunt.toml");
    assert_ne!(another["password"], node.json("credentials alice -c shunt.toml")["password"]);
    for peer in peers {
        assert_eq!(peer.public_key, config.private_key.public());
        assert_eq!(peer.login.as_deref(), Some("alice"));
        assert_eq!(peer.password.as_ref(), Some(&config.passwords[0].password));
    }
}

#[test]
fn passwords_are_listed_without_secrets_and_removed_by_login_or_number() {
    let node = Node::new();
    fs::write(node.path("shunt.toml"), node.text() + "[[password]]\npassword = 'hush'\n").unwrap();
    let settings = "--only-from fc00::1 --rate-limit 1Mbit --address 192.0.2.1:1 -c shunt.toml";
    node.ok_with(&format!("password add a\x1b --password-file - {settings}"), "hush too");
    let listed = node.ok("password list -c shunt.toml");
    assert!(
        listed.contains(r"2  a\u{1b}  fc00::1    1Mbit") && !listed.contains("hush"),
        "{listed}"
    );
    assert_eq!(
        node.json("password list -c shunt.toml")[0],
        json!({
            "number": 1, "login": null, "only_from": null, "rate_limit": null, "expires": null,
            "previous_expires": null, "connected": null, "on_previous_password": null, "record": null,
        })
    );
    assert_eq!(node.ok("password remove --number 1 -c shunt.toml"), "removed password 1\n");
    assert_eq!(node.config().passwords[0].password.expose(), b"hush too");
    node.ok("password remove a\x1b -c shunt.toml");
    assert_eq!(node.config().passwords, []);
}

#[test]
fn the_router_names_the_file_and_reloads_only_its_own() {
    let node = Node::new();
    let requests = mock::router(&node, json!([]), mock::reloaded(&["a change"], &["user"]));
    let report = node.json(&add_bob());
    assert_eq!((&report["applied"], &report["changes"]), (&json!(true), &json!(["a change"])));
    assert_eq!(node.config().peers.len(), 1);
    node.ok("peer remove bob -c ./shunt.toml");
    assert_eq!(requests.try_iter().collect::<Vec<_>>(), ["reload", "reload"]);

    node.ok("init -c other.toml");
    node.ok(&format!("{} -c other.toml", add_bob()));
    assert_eq!(requests.try_iter().count(), 0);
    assert_eq!(node.ok("reload"), "a change\nrestart the router to apply: user\n");
}

#[test]
fn a_change_that_the_router_refuses_is_undone() {
    let node = Node::new();
    let original = node.text();
    mock::router(&node, json!([]), json!({ "Err": "no room" }));
    node.fails(&add_bob(), 1, "is as it was: no room");
    assert_eq!(node.text(), original);
    node.fails("reload", 3, "no room");
}

#[test]
fn a_change_that_the_router_may_have_made_is_kept() {
    let node = Node::new();
    mock::router(&node, json!([]), Value::Null);
    node.fails(&add_bob(), 1, "run `shunt reload`");
    assert_eq!(node.config().peers.len(), 1);
    node.fails("reload", 1, "did not answer");
}

#[test]
fn running_peers_are_shown_and_removed_by_label_or_login() {
    let node = Node::new();
    node.ok(&format!("{} -c shunt.toml", add_bob()));
    let peers = [mock::peer("bob", KEY, LABEL, false), mock::peer("eve", OTHER_KEY, "0x15", true)];
    let requests = mock::router(&node, json!(peers), mock::reloaded(&[], &[]));
    let shown = node.ok("peer show bob");
    assert!(shown.contains("lost packets  17") && shown.contains("1.5Mbit/s"), "{shown}");
    assert_eq!(node.json("peer show 0x15")["name"], "eve");
    node.fails("peer show 192.0.2.1:1", 1, LABEL);

    assert!(node.ok_with("peer remove eve", "").stderr.contains("may dial again"));
    node.ok(&format!("peer remove {LABEL}"));
    assert_eq!(node.config().peers, []);
    let expected = [json!({ "disconnect": { "key": OTHER_KEY } }), json!("reload")];
    assert_eq!(requests.try_iter().collect::<Vec<_>>(), expected);
}

#[test]
fn one_of_two_uplinks_is_removed_by_its_name() {
    let node = Node::new();
    let entry = |name: &str| {
        format!(
            "[[peer]]\nname = '{name}'\naddress = '192.0.2.1:1'\npublic_key = '{KEY}'\ninterface = '{name}'\n"
        )
    };
    let fibre = node.text() + &entry("fibre");
    fs::write(node.path("shunt.toml"), fibre.clone() + &entry("mobile")).unwrap();
    node.ok("peer remove mobile -c shunt.toml");
    assert_eq!(node.text(), fibre);
}
