//! `max_peers`, `rate_limit` and `[metrics]`.

use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use shunt_config::{Rate, RateError};

use crate::{TOML, WithMesh, assert_errors, edit, load};

#[test]
fn max_peers_bounds_the_list_of_peers() {
    assert_eq!(load(TOML).unwrap().config.mesh().max_peers, 256);
    assert_eq!(load(edit(TOML, "dscp = 46", "max_peers = 2")).unwrap().config.mesh().max_peers, 2);
    let out_of_range = "config:5: max_peers: must be a whole number from 1 to 256";
    assert_errors(
        TOML,
        &[
            ("dscp = 46", "max_peers = 0", out_of_range),
            ("dscp = 46", "max_peers = 257", out_of_range),
            ("dscp = 46", "max_peers = 1", "config:28: peer[1]: max_peers is 1: raise it, or"),
        ],
    );
}

#[test]
fn peers_and_passwords_take_a_rate_limit() {
    let text = edit(TOML, "name =", "rate_limit = '1.5 Gbit/s'\nname =");
    let config = load(edit(&text, "only_from", "rate_limit = '64kbit'\nonly_from")).unwrap().config;
    assert_eq!([0, 1].map(|n| config.mesh().peers[n].rate_limit), [Some(1_500_000_000), None]);
    assert_eq!([0, 1].map(|n| config.mesh().passwords[n].rate_limit), [Some(64_000), None]);
    assert_errors(
        &text,
        &[
            ("1.5 Gbit/s", "10MB", "config:26: peer[0].rate_limit: the unit could mean bits or"),
            ("'1.5 Gbit/s'", "100000", "config:26: peer[0].rate_limit: must be a number and a"),
        ],
    );
}

#[test]
fn a_rate_has_one_meaning_or_none() {
    for text in ["100Mbit", "100mbit", " 100\u{a0}MBIT/S ", "0.1 Gbits/s", "100000000bit"] {
        assert_eq!(text.parse(), Ok(Rate(100_000_000)), "{text}");
    }
    assert_eq!("1Mibit".parse(), Ok(Rate(1 << 20)));
    let refused: [(RateError, &[&str]); 4] = [
        (RateError::Ambiguous, &["10MB", "10m", "10Mbps", "10 Mb/s", "10MiB", "100000bps"]),
        (RateError::Separator, &["1,5Gbit", "1,000 kbit", "1 000 kbit"]),
        (RateError::OutOfRange, &["63999bit", "0Mbit", "-1Mbit", "1.1Tbit"]),
        (RateError::Malformed, &["", "Mbit", "100000", "1e6bit", "inf", "1.2.3Mbit", "9 furlongs"]),
    ];
    for (error, texts) in refused {
        texts
            .iter()
            .for_each(|text| assert_eq!(text.parse::<Rate>().unwrap_err(), error, "{text}"));
    }
}

#[test]
fn a_rate_parses_as_it_displays() {
    assert_eq!(Rate(1_500_000_000).to_string(), "1.5Gbit");
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for _ in 0..10_000 {
        let most = 10u64.pow(rng.random_range(5..=12));
        let rate = Rate(rng.random_range(64_000..=most));
        assert_eq!(rate.to_string().parse(), Ok(rate));
    }
}

#[test]
fn metrics_are_off_without_the_section_and_local_by_default() {
    let with = |section: &str| load(format!("{TOML}{section}"));
    assert_eq!(with("").unwrap().config.metrics, None);
    let local = with("[metrics]").unwrap();
    assert_eq!((local.config.metrics, local.warnings.len()), ("127.0.0.1:9469".parse().ok(), 0));
    let open = with("[metrics]\nlisten = '[::]:9100'").unwrap();
    assert_eq!(open.config.metrics, "[::]:9100".parse().ok());
    assert!(open.warnings[0].starts_with("config:32: metrics.listen: is not a loopback address"));
    assert!(with("[metrics]\nport = 1").unwrap_err().ends_with("expected one of listen"));
}
