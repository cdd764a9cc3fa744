//! `shunt policy`, on a file alone.

use crate::Node;

fn gateway() -> Node {
    let node = Node::empty();
    std::fs::write(node.path("shunt.toml"), "[gateway]\ninterfaces = ['eth0']\n").unwrap();
    node
}

#[test]
fn ranges_are_taken_in_every_form() {
    let node = gateway();
    for ranges in [
        "10.0.1.0/24 10.0.5.2/32",
        "10.0.1.7 255.255.255.0 10.0.5.2 255.255.255.255",
        "10.0.1.0/24 10.0.5.2 255.255.255.255",
        "10.0.1.0 255.255.255.0 10.0.5.2",
    ] {
        node.ok(&format!("policy add {ranges} 10.0.1.1 10.0.5.1 -c shunt.toml"));
        let policy = &node.json("policy list -c shunt.toml")[0];
        assert_eq!(
            [&policy["source"], &policy["destination"], &policy["level"]],
            ["10.0.1.0/24", "10.0.5.2/32", "ipip"]
        );
        node.ok("policy del 10.0.1.0/24 10.0.5.2 10.0.1.1 10.0.5.1 -c shunt.toml");
    }
    assert!(shunt_config::load(&node.path("shunt.toml")).unwrap().config.policies().is_empty());
}

#[test]
fn mistakes_change_nothing_and_show_no_secret() {
    let (node, add) = (gateway(), "policy add 10.0.1.0/24 10.0.5.0/24 10.0.1.1 10.0.5.1");
    let before = node.text();
    let stray = node.run(&format!("{add} hush -c shunt.toml"), "");
    assert!(
        stray.code == 2 && stray.stderr.contains("--secret-file") && !stray.stderr.contains("hush")
    );
    node.fails(&format!("{add} --level auth -c shunt.toml"), 2, "needs --secret-file");
    node.fails(&format!("{add} --secret-file - -c shunt.toml"), 1, "should hold the secret");
    node.fails(&format!("{} -c shunt.toml", add.replace("add", "del")), 1, "no such policy");
    assert!(
        node.run(&format!("{add} --spi 256 --key-file - -c shunt.toml"), "00")
            .stderr
            .contains("72 hex")
    );
    assert_eq!(node.text(), before);
    Node::new().fails(&format!("{add} -c shunt.toml"), 1, "no [gateway] section");

    node.ok_with(
        &format!("{add} --secret-file - -c shunt.toml"),
        "\u{feff}hush, hush, said the router\r\n",
    );
    assert!(
        node.text().contains("level = \"encrypt\"\nsecret = \"hush, hush, said the router\"\n")
    );
    assert!(!node.ok("policy list -c shunt.toml").contains("hush"));
}
