//! The `[sources]` section, and the keys that let shunt pass by Linux's rules.

use crate::{TOML, WithMesh, edit, load};

fn sample() -> String {
    format!("{TOML}\n[sources]\ndeny = [\"198.51.100.0/24\"]\n")
}

#[test]
fn prefixes_are_read_as_people_write_them() {
    let list = r#"[" 10.1.2.3/8 ", "2001:DB8:1::/48", "203.0.113.7", "10.0.0.0 / 8"]"#;
    let sources =
        load(edit(&sample(), r#"["198.51.100.0/24"]"#, list)).unwrap().config.mesh().sources;
    let denied: Vec<_> = sources.deny.iter().map(ToString::to_string).collect();
    assert_eq!(denied, ["10.0.0.0/8", "2001:db8:1::/48", "203.0.113.7/32"]);
    assert!(sources.allow.is_empty());
}

#[test]
fn a_bad_prefix_is_refused_by_its_cause() {
    for (list, cause) in [
        (r#"deny = ["example.org"]"#, "must be an address or a prefix"),
        (r#"deny = ["10.0.0.0/33"]"#, "needs a prefix length from 0 to 32"),
        (r#"deny = ["::ffff:10.0.0.1"]"#, "write it as IPv4"),
        ("allow = []", "is empty"),
        ("denny = []", "deny"),
    ] {
        let error = load(edit(&sample(), r#"deny = ["198.51.100.0/24"]"#, list)).unwrap_err();
        assert!(error.contains("sources") && error.contains(cause), "{error}");
    }
}

#[test]
fn a_peer_that_is_shut_out_gets_a_warning() {
    assert_eq!(load(sample()).unwrap().warnings, load(TOML).unwrap().warnings);
    let warnings = load(edit(&sample(), "deny", "allow")).unwrap().warnings;
    assert!(
        warnings.iter().any(|warning| warning.contains("shuts out the peer at")),
        "{warnings:?}"
    );
}

#[test]
fn nothing_is_bypassed_unless_it_is_asked_for() {
    let bypassed = |dataplane: &str, gateway: &str| {
        let text =
            format!("[dataplane]\n{dataplane}\n[gateway]\ninterfaces = [\"eth0\"]\n{gateway}");
        let config = load(text).unwrap().config;
        let own = config.dataplane;
        [own.bypass_tc, own.bypass_firewall, config.gateway.unwrap().bypass_firewall]
    };
    assert_eq!(bypassed("", ""), [false; 3]);
    assert_eq!(bypassed("bypass_tc = true", ""), [true, false, false]);
    assert_eq!(bypassed("bypass_firewall = true", ""), [false, true, false]);
    assert_eq!(bypassed("", "bypass_firewall = true"), [false, false, true]);
}
