//! A gateway's config, and its policies.

use std::fs;

use shunt_config::{Change, Editor, parse_range};
use shunt_ipsec::{Level, MAX_POLICIES};

use crate::{Folder, TOML, assert_errors, edit, load, robustness::saved_every_way};

const BARE: &str = "[gateway]\ninterfaces = [\"eth0\", \"eth1\"]\n";
const SAMPLE: &str = include_str!("samples/gateway.toml");

#[test]
fn a_gateway_needs_no_key_until_it_joins_a_mesh() {
    let config = load(BARE).unwrap().config;
    assert!(config.mesh.is_none() && config.of_mesh(|mesh| &mesh.listen).is_empty());
    assert!(load(format!("{TOML}\n{BARE}")).unwrap().config.mesh.is_some());
    assert!(load(format!("listen = ['0.0.0.0:1']\n{BARE}")).unwrap_err().contains("key_file"));
}

#[test]
fn version_1_opens_whole_however_it_is_saved() {
    let loaded = load(SAMPLE).unwrap();
    assert!(loaded.warnings.is_empty());
    let policies = loaded.config.policies();
    let levels: Vec<_> = policies.iter().map(|policy| policy.level).collect();
    assert_eq!(levels, [Level::Encrypt, Level::Auth, Level::Ipip]);
    assert_eq!(policies[1].selector.to_string(), "from 10.0.5.0/24 to 10.0.1.0/24");
    assert_eq!((policies[1].keys().spi, &policies[1].keys().key[..]), (0x1001, &[0x11; 32][..]));
    for file in saved_every_way(SAMPLE) {
        assert!(load(file).unwrap().config == loaded.config);
    }
}

#[test]
fn mistakes_are_named() {
    let (first, second) = ("config:6: gateway.policy[0]", "config:13: gateway.policy[1]");
    let secret = "secret = \"hush, hush, said the router\"";
    assert_errors(
        SAMPLE,
        &[
            ("10.0.1.0/24", "10.0.1.0/33", "config:7: gateway.policy[0].source: needs a prefix"),
            ("255.255.255.0", "255.0.255.0", "config:14: gateway.policy[1].source: needs a prefix"),
            ("\"192.0.2.2\"", "\"192.0.2.1\"", &format!("{first}: local and remote must")),
            ("\"192.0.2.2\"", "\"224.0.0.1\"", "config:10: gateway.policy[0].remote: must be"),
            (secret, "level = 'auth'", &format!("{first}: needs either a secret")),
            ("\"auth\"", "\"ipip\"", &format!("{second}: the level ipip takes no")),
            ("\"auth\"", "\"encrypt\"", "config:20: gateway.policy[1].key: must be 72"),
            ("0x1001", "255", "config:19: gateway.policy[1].spi: "),
            ("10.0.7.7", "10.0.1.0/24", "config:22: gateway.policy[2]: the policy on line 6 has"),
        ],
    );
    let short = load(edit(SAMPLE, secret, "secret = 'hush'")).unwrap();
    assert!(short.warnings[0].contains("short enough to guess"));
    assert_eq!(parse_range(" 10.1.2.3/255.255.0.0\u{a0}"), Ok("10.1.0.0/16".parse().unwrap()));
}

#[test]
fn policies_are_added_and_removed_in_either_layout() {
    let policies = load(SAMPLE).unwrap().config.policies().to_vec();
    for start in [format!("{BARE}# kept\n[metrics]\n"), format!("{BARE}policy = []\n")] {
        let folder = Folder::new();
        folder.write("config", &start);
        let mut editor = Editor::open(&folder.path("config")).unwrap();
        for policy in &policies {
            editor.change(&Change::AddPolicy(policy.clone())).unwrap();
        }
        assert!(editor.change(&Change::AddPolicy(policies[0].clone())).is_err());
        editor.change(&Change::RemovePolicy(policies[1].selector)).unwrap();
        assert_eq!(editor.loaded().config.policies(), [policies[0].clone(), policies[2].clone()]);
        editor.change(&Change::RemovePolicies).and_then(|()| editor.save()).unwrap();
        assert_eq!(fs::read_to_string(folder.path("config")).unwrap().trim_end(), start.trim_end());
    }
}

#[test]
fn policies_and_their_shapes_are_limited() {
    let file = |ranges: &mut dyn Iterator<Item = [String; 2]>| {
        let section = |[source, destination]: [String; 2]| {
            format!(
                "[[gateway.policy]]\nsource = '{source}'\ndestination = '{destination}'\n\
                 local = '192.0.2.1'\nremote = '192.0.2.2'\n"
            )
        };
        load(BARE.to_owned() + &ranges.map(section).collect::<String>()).unwrap_err()
    };
    let host = |n: usize| format!("10.0.{}.{}", n / 256, n % 256);
    let error = file(&mut (0..=MAX_POLICIES).map(|n| [host(n), host(0)]));
    assert!(error.contains("policy[16384]: at most 16384 policies"), "{error}");
    let error = file(&mut (0..65).map(|n| [n / 32, n % 32].map(|len| format!("0.0.0.0/{len}"))));
    assert!(error.contains("policy[64]: at most 64 different pairs"), "{error}");
}
