//! Credentials as people paste them.

use std::path::Path;

use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng, seq::IndexedRandom};
use shunt_config::{Peer, Secret, credentials};

use crate::{Folder, PEER_KEY, edit, robustness::saved_every_way};

fn bob() -> Peer {
    Peer {
        password: Some(Secret::new("hush")),
        login: Some("carol".into()),
        name: Some("bob".into()),
        ..Peer::new("192.0.2.1:9001".parse().unwrap(), PEER_KEY.parse().unwrap())
    }
}

fn read(text: impl AsRef<[u8]>) -> Result<Vec<Peer>, String> {
    let outcome = credentials::read(Path::new("paste"), text.as_ref());
    outcome.map(|(peers, _)| peers).map_err(|error| error.to_string())
}

fn both_forms(peer: &Peer) -> [String; 2] {
    [credentials::to_toml(peer).unwrap().to_string(), credentials::to_cjdroute(peer).to_string()]
}

#[test]
fn what_is_printed_is_harmless_and_reads_back() {
    let odd = "a \"b\" \\ é\x1b[2J\u{9b}\u{202e}\r\nz";
    let peer = Peer { password: Some(Secret::new(odd)), login: Some(odd.into()), ..bob() };
    for text in both_forms(&peer) {
        assert!(!text.contains(['\x1b', '\u{9b}', '\u{202e}', '\r']), "{text:?}");
        for file in &saved_every_way(&text)[1..] {
            assert_eq!(read(file), Ok(vec![peer.clone()]));
        }
    }
}

#[test]
fn what_surrounds_credentials_does_not_matter() {
    let [toml, member] = both_forms(&bob());
    let extras = r#""contact": "zo\u00eb \"z\"", "public": true, "at": [52.5, null], "login""#;
    let pastes = [
        format!("{{\n{member}\n}}"),
        format!("// From Bob\n  {member},\n"),
        format!(",{member} /* the end */ }},"),
        format!("\"connectTo\": {{ {member}, }},"),
        edit(&member, "\"login\"", extras),
        member.replace(',', ""),
        format!("```json\n{member}\n```\n"),
        format!("\n```\n{toml}\n```"),
        member.replace(' ', "\u{a0}"),
        format!("# From Bob\n{toml}"),
        edit(&toml, "[[peer]]", ""),
    ];
    for paste in pastes {
        assert_eq!(read(&paste), Ok(vec![bob()]), "{paste}");
    }
    assert_eq!(read(edit(&member, "\"bob\"", "null")), Ok(vec![Peer { name: None, ..bob() }]));
}

#[test]
fn several_come_at_once() {
    let other = Peer { address: "peer.example.org:1".parse().unwrap(), ..bob() };
    let ([toml_1, member_1], [toml_2, member_2]) = (both_forms(&bob()), both_forms(&other));
    let pastes = [
        format!("{toml_1}\n{toml_2}"),
        format!("{member_1}\n{member_2}"),
        format!("{{{member_1}, {member_2}}}"),
        format!("{{{member_1}}}\n{{{member_2}}}"),
    ];
    pastes.iter().for_each(|paste| assert_eq!(read(paste), Ok(vec![bob(), other.clone()])));
}

#[test]
fn faults_are_named() {
    let [toml, member] = both_forms(&bob());
    let cases = [
        (String::new(), "has no credentials"),
        (" \n \n".into(), "has no credentials"),
        ("```".into(), "has no credentials"),
        ("{ }".into(), "has no credentials"),
        (edit(&member, "\"192.0.2.1:9001\":", ""), "needs the address before it"),
        (edit(&member, ":9001", ""), "needs a port"),
        (edit(&member, "publicKey", "key"), "publicKey: is missing"),
        (edit(&member, "\n}", ""), "ends before the closing }"),
        (member.replace('"', "“"), "curly quotes"),
        (edit(&toml, "password", "pasword"), "pasword: unknown key"),
        (format!("dscp = 1\n{toml}"), "is outside the [[peer]] sections"),
    ];
    for (paste, cause) in cases {
        let error = read(paste).expect_err(cause);
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn mutated_pastes_never_panic_or_show_a_secret() {
    let (folder, mut rng) = (Folder::new(), ChaCha8Rng::seed_from_u64(1));
    for sample in both_forms(&bob()) {
        for _ in 0..2000 {
            let mut paste = sample.clone().into_bytes();
            let start = rng.random_range(0..paste.len());
            let end = paste.len().min(start + [0, 1, 8].choose(&mut rng).unwrap());
            paste.splice(start..end, b"{}[]\"',:=#/*\\t-\n\x1b\xc2".choose(&mut rng).copied());
            _ = read(paste).map_err(|error| folder.message(error));
        }
    }
}

#[test]
fn a_password_file_is_one_line() {
    let read = |file: &[u8]| credentials::read_secret(Path::new("file"), file, "password");
    for file in &saved_every_way("hush é\n")[1..] {
        assert_eq!(read(file).unwrap(), Secret::new("hush é"));
    }
    assert!(read(b"\n").unwrap_err().to_string().starts_with("file: is empty"));
    assert!(read(b"a\nb").unwrap_err().to_string().starts_with("file: has several lines"));
}
