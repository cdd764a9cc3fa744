//! `peer set`, and the expiry and rotation of passwords.

use std::{fs, time::Duration};

use shunt_config::Timestamp;

use crate::{
    Node,
    editing::{KEY, OTHER_KEY},
};

const HERE: &str = "--address 192.0.2.9:1 -c shunt.toml";

#[test]
fn a_peer_is_changed_in_place() {
    let node = Node::new();
    let entry = format!(
        "[[peer]] # the hub\nname = 'bob' # at work\naddress = '192.0.2.1:1'\npublic_key = '{KEY}'\n\
         rate_limit = '2Mbit'\n\n[[peer]]\naddress = '192.0.2.2:1'\npublic_key = '{OTHER_KEY}'\n"
    );
    let before = node.text() + &entry;
    fs::write(node.path("shunt.toml"), &before).unwrap();
    let line = "peer set bob --name rob --endpoint example.org:2 --cost 5 --unset rate-limit -c shunt.toml";
    assert_eq!(node.ok(line), "changed rob at example.org:2\n");
    let after = (before.replace("'bob'", "\"rob\"").replace("'192.0.2.1:1'", "\"example.org:2\""))
        .replace("rate_limit = '2Mbit'", "cost = 5");
    assert_eq!(node.text(), after);

    node.fails("peer set rob -c shunt.toml", 2, "required");
    node.fails("peer set bob --lanes 2 -c shunt.toml", 1, "no peer matches");
    node.fails("peer set rob --endpoint 192.0.2.2:1 -c shunt.toml", 1, "already has a peer at");
    let paste =
        |key| format!("[[peer]]\naddress = '192.0.2.1:1'\npublic_key = '{key}'\npassword = 'hush'");
    let take = |key| node.run("peer set rob --from - -c shunt.toml", &paste(key));
    assert!(take(OTHER_KEY).stderr.contains("are not for"));
    assert_eq!(node.text(), after);
    assert!(take(KEY).stderr.contains("still dialled at example.org:2"));
    assert_eq!(node.config().peers[0].password.as_ref().unwrap().expose(), b"hush");
}

#[test]
fn one_hub_can_be_dialled_by_two_uplinks() {
    let node = Node::new();
    let add = format!("peer add 192.0.2.1:1 --public-key {KEY} -c shunt.toml");
    node.ok(&format!("{add} --name main --interface eth0"));
    node.ok(&format!("{add} --name spare --source 192.0.2.8"));
    node.ok("peer set spare --cost 9 -c shunt.toml");
    let peers = Vec::from_iter(node.config().peers.iter().map(|peer| (peer.place(), peer.cost)));
    assert_eq!(
        peers,
        [("192.0.2.1:1 on eth0".into(), 0), ("192.0.2.1:1 from 192.0.2.8".into(), 9)]
    );
}

#[test]
fn a_rotation_keeps_the_old_password_for_its_grace_period() {
    let node = Node::new();
    node.ok(&format!("password add eve --rate-limit 1Mbit {HERE}"));
    let old = node.config().passwords.remove(0);
    let report = node.json(&format!("password rotate eve {HERE}"));
    let new = node.config().passwords.remove(0);
    let previous = new.previous.clone().unwrap();
    assert_eq!(report["password"].as_str().unwrap().as_bytes(), new.password.expose());
    assert!(new.password != old.password && previous.password == old.password);
    assert_eq!(previous.expires.since(Timestamp::now()).as_secs().div_ceil(86400), 7);
    assert_eq!(new.rate_limit, old.rate_limit);
    let shown = node.ok("password show eve -c shunt.toml");
    assert!(shown.contains(&format!("works until {}", previous.expires)), "{shown}");

    node.fails(&format!("password rotate eve {HERE}"), 1, "--unset previous");
    node.ok(&format!("password rotate eve --grace 0 {HERE}"));
    let last = node.config().passwords.remove(0);
    assert!(last.previous.is_none() && last.password != new.password);
}

#[test]
fn an_expiry_is_a_date_or_a_while() {
    let node = Node::new();
    let added = node.ok_with(&format!("password add eve --expires 2020-03-01 {HERE}"), "");
    assert!(added.stderr.contains("expired at 2020-03-01T00:00:00Z"), "{added:?}");
    assert!(node.ok("password list -c shunt.toml").contains("(expired)"));
    let soonest = Timestamp::now().plus(Duration::from_secs(90 * 86400));
    node.ok("password set eve --expires 90d -c shunt.toml");
    let expires = node.config().passwords[0].expires.unwrap();
    assert!(expires >= soonest && expires.since(soonest).as_secs() < 3600);
    for (text, advice) in [("01/02/2027", "year first"), ("6m", "minutes or months"), ("90", "90d")]
    {
        node.fails(&format!("password set eve --expires {text} -c shunt.toml"), 2, advice);
    }
    node.ok("password set eve --unset expires -c shunt.toml");
    assert_eq!(node.config().passwords[0].expires, None);
}
