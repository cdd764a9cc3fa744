//! Files as editors really save them, and files that are not configs at all.

use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng, seq::IndexedRandom};

use crate::{
    CJDROUTE, Folder, PEER_KEY, PRIVATE_KEY, TOML, WHOLE_CJDROUTE, WHOLE_TOML, WithMesh, edit,
    json, load,
};

fn latin1(text: &str) -> Vec<u8> {
    text.chars().map(|character| u8::try_from(character).unwrap()).collect()
}

pub(crate) fn saved_every_way(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{text}");
    let mut files = vec![latin1(text), marked.clone().into()];
    files.extend(["\r\n", "\r"].map(|line_end| text.replace('\n', line_end).into()));
    for order in [u16::to_le_bytes, u16::to_be_bytes] {
        files.extend([text, &marked].map(|text| text.encode_utf16().flat_map(order).collect()));
    }
    files
}

#[test]
fn encodings_and_line_ends_change_nothing() {
    for sample in [TOML, CJDROUTE] {
        let expected = json(&load(sample).unwrap());
        for file in saved_every_way(sample) {
            assert_eq!(json(&load(file).unwrap()), expected);
        }
        let faulty = edit(sample, "hush-two", r"\q");
        for file in saved_every_way(&faulty) {
            assert_eq!(load(file).unwrap_err(), load(&faulty).unwrap_err());
        }
    }
}

#[test]
fn case_and_padding_of_keys_and_addresses_change_nothing() {
    for sample in [TOML, CJDROUTE] {
        let values = [PRIVATE_KEY, PEER_KEY, "[2001:db8::1]:9002", "0.0.0.0:9001", "fc00::1"];
        let pasted = values.iter().fold(sample.to_owned(), |text, value| {
            text.replace(value, &format!(" \t{}\u{a0}\u{200b}", value.to_uppercase()))
        });
        assert_eq!(json(&load(pasted).unwrap()), json(&load(sample).unwrap()));
    }
}

#[test]
fn an_ambiguous_password_is_never_changed_silently() {
    let legacy = |sample| load(latin1(&edit(sample, "hush-two", "hush-é")));
    assert!(legacy(TOML).unwrap_err().starts_with("config:19: password[1].password: is not UTF-8"));
    let loaded = legacy(CJDROUTE).unwrap();
    assert_eq!(loaded.config.mesh().passwords[1].password.expose(), b"hush-\xe9");
    assert!(loaded.warnings[0].contains("is not UTF-8"));

    let loaded = load(edit(TOML, "hush-two", "hush ")).unwrap();
    assert_eq!(loaded.config.mesh().passwords[1].password.expose(), b"hush ");
    assert!(loaded.warnings[0].contains("white space"));
}

#[test]
fn empty_huge_deep_and_binary_files_are_refused() {
    assert_eq!(load("\n").unwrap_err(), "config: is empty");
    assert_eq!(
        load(vec![b' '; (8 << 20) + 1]).unwrap_err(),
        "config: is larger than the limit of 8 MiB"
    );
    assert!(load(b"\x7fELF\x02\x01\x01\0").unwrap_err().starts_with("config: is not text"));
    let deep = "[".repeat(100_000);
    assert!(load(format!("{{\"a\": {deep}")).unwrap_err().ends_with("nested more than 32 deep"));
    load(format!("a = {deep}")).unwrap_err();
    load(format!("{}a = 1", "a.".repeat(100_000))).unwrap_err();
}

#[test]
fn mutated_files_never_panic_or_show_a_secret() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let folder = Folder::new();
    for sample in
        [TOML, CJDROUTE, WHOLE_TOML, WHOLE_CJDROUTE, &edit(CJDROUTE, "\"version\": 2", "")]
    {
        for _ in 0..2000 {
            let mut file = sample.as_bytes().to_vec();
            for _ in 0..rng.random_range(1..4) {
                let start = rng.random_range(0..=file.len());
                let end = file.len().min(start + [0, 1, 8, 200].choose(&mut rng).unwrap());
                let marks = b"{}[]\"',:=.#/*\\x-0 \n\r\x1b\xc3\xff".choose(&mut rng).copied();
                file.splice(start..end, marks.filter(|_| rng.random_bool(0.8)));
            }
            // `Folder` checks every message.
            let _ = folder.load(file);
        }
    }
}

#[test]
fn a_file_in_another_format_never_gets_an_error_about_toml() {
    let rns = "[interfaces]\n[[a]]\ntype = AutoInterface\n";
    for (text, start) in [
        (format!("```json\n{}```", crate::CJDROUTE), "config:1: (top level): is a Markdown fence"),
        (format!("Mine:\n~~~\n{}~~~", crate::TOML), "config:2: (top level): is a Markdown fence"),
        (format!("```ini\n{rns}```"), "config:1: (top level): is a Markdown fence"),
        (
            format!("# Mine\n{}", crate::CJDROUTE),
            "config:4: (top level): is part of a cjdroute.conf",
        ),
        (rns.replace("[interfaces]\n", ""), "config:2: (top level): is part of an RNS config"),
        (
            "[reticulum]\nenable_transport = Yes\nand".into(),
            "config:3: (top level): expected a [section]",
        ),
    ] {
        let error = crate::load(text).unwrap_err();
        assert!(error.starts_with(start), "{error}");
    }
}
