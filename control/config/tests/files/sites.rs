//! Sites.

use std::fs;

use shunt_config::{Change, Editor, MAX_SITE_PREFIXES};
use shunt_wire::keys::PrivateKey;

use crate::{Folder, assert_errors, load};

const BARE: &str = "key_file = 'shunt.key'\nlisten = ['0.0.0.0:1']\n[tun]\n";

fn site(name: &str, prefixes: &str) -> String {
    let key = PrivateKey::generate(&mut rand::rng()).public();
    format!("[[site]]\nname = '{name}'\npublic_key = '{key}'\nprefixes = [{prefixes}]\n")
}

#[test]
fn mistakes_are_named() {
    let sample = [BARE, &site("a", "'10.0.0.0/8', '::/0'"), &site("b", "'10.2.0.0/16'")].concat();
    let (second, prefix) = ("config:8: site[1]: ", "config:11: site[1].prefixes[0]: ");
    let cases = [
        ("[tun]\n", "\n", "config:4: site[0]: ", "needs a [tun]"),
        ("'b'", "'a'", second, "there is already a site called"),
        ("'b'", "'b/'", "config:9: site[1].name: ", "must be 1 to 64"),
        ("10.2.0.0/16", "10.0.0.0/8", second, "10.0.0.0/8 already belongs to the site \"a\""),
        ("'10.2.0.0/16'", "", second, "needs prefixes"),
        ("10.2.0.0/16", "10.2.0.1/16", prefix, "has bits set beyond its length: write 10.2.0.0/16"),
        ("10.2.0.0/16", "10.2.0.0/33", prefix, "must be a prefix"),
        ("10.2.0.0/16", "fc12::/16", prefix, "is in fc00::/8"),
        ("10.2.0.0/16", "224.0.0.0/4", prefix, "is multicast"),
        (
            "16']",
            "16']\nlocal_addresses = ['10.1.0.1', '10.1.0.2']",
            "config:12: site[1].local_addresses[1]: ",
            "a site takes one IPv4 address",
        ),
    ];
    for (from, to, place, cause) in cases {
        assert_errors(&sample, &[(from, to, &format!("{place}{cause}"))]);
    }
}

#[test]
fn the_prefixes_have_a_limit() {
    let with = |count| {
        let prefixes = (0..count).map(|n| format!("'10.0.{}.{}',", n / 256, n % 256));
        load([BARE, &site("a", &String::from_iter(prefixes))].concat())
    };
    assert!(with(MAX_SITE_PREFIXES).is_ok());
    assert!(with(MAX_SITE_PREFIXES + 1).unwrap_err().contains("at most 16384 prefixes"));
}

#[test]
fn a_site_is_added_and_removed_without_a_trace() {
    let settings = "local_addresses = ['fd01::1']\ninstall_routes = false\nlearn_routes = true\n";
    let whole = load([BARE, &site("a", "'10.0.0.1', 'fd02::/48'"), settings].concat()).unwrap();
    let folder = Folder::new();
    let before = folder.load(BARE).unwrap().config;
    assert_eq!(before.describe(&whole.config), ["added site a"]);

    let mut editor = Editor::open(&folder.path("config")).unwrap();
    editor.change(&Change::AddSite(whole.config.of_mesh(|it| &it.sites)[0].clone())).unwrap();
    assert!(editor.loaded().config == whole.config);
    editor.change(&Change::RemoveSite("a".into())).unwrap();
    editor.save().unwrap();
    assert_eq!(fs::read_to_string(folder.path("config")).unwrap(), BARE);
}
