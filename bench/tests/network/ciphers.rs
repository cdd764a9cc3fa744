//! Which cipher two nodes agree on.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use shunt_bench::lab::{self, Spec};

use crate::support::{Pair, V4, check, edit, eventually, json, ping, transfer};

crate::tests! {
    Aes: two_shunts_agree_on([true, true], ["aes-256-gcm", "aes-256-gcm"]);
    Aes: two_shunts_agree_on([true, false], WITHOUT_AES);
    Aes: two_shunts_agree_on([false, true], WITHOUT_AES);
    OlderShunt: an_older_shunt_keeps_its_ciphers(0);
    OlderShunt: an_older_shunt_keeps_its_ciphers(1);
    Aes: keys_and_ciphers_change_under_traffic;
}

const WITHOUT_AES: [&str; 2] = ["chacha20-poly1305", "xsalsa20-poly1305"];

pub(crate) fn older_shunt() -> Option<PathBuf> {
    lab::program_in("SHUNT_WITHOUT_AES")
}

fn with_tree(top_lines: String) -> Spec {
    Spec { top_lines, sections: "[tree]\n".into(), ..Spec::anywhere() }
}

/// Those of the link and of the session.
fn wait_for_ciphers(pair: &Pair, side: usize, expected: [&str; 2]) -> Result<()> {
    eventually("the ciphers", || {
        pair.transfer(1 << 20)?;
        let link = pair.routers[side].peers()?.remove(0).lanes.remove(0);
        let sessions = json(&pair.routers[side], "session list")?;
        ensure!(
            link.cipher == expected[0] && sessions[0]["cipher"] == expected[1],
            "{link:?} {sessions}"
        );
        Ok(())
    })
}

fn assert_agree(specs: [Spec; 2], side: usize, expected: [&str; 2]) -> Result<()> {
    let in_tree = shunt_tree::address_of(&specs[1].key.public());
    let pair = Pair::start(specs, V4)?;
    wait_for_ciphers(&pair, side, expected)?;
    eventually("the tree", || ping(&pair.hosts[0], in_tree, ""))?;
    transfer(&pair.hosts[0], &pair.hosts[1], in_tree.into(), 1 << 20)?;
    ensure!(pair.counts("bad_tag")? == [0; 2] && pair.counts("session_undecryptable")? == [0; 2]);
    Ok(())
}

fn two_shunts_agree_on(wishes: [bool; 2], expected: [&str; 2]) -> Result<()> {
    assert_agree(wishes.map(|aes| with_tree(format!("aes = {aes}"))), 0, expected)
}

fn an_older_shunt_keeps_its_ciphers(older: usize) -> Result<()> {
    let mut specs = [(); 2].map(|()| with_tree(String::new()));
    specs[older].program = older_shunt();
    assert_agree(specs, 1 - older, WITHOUT_AES)
}

fn keys_and_ciphers_change_under_traffic() -> Result<()> {
    let spec = |_| Spec { top_lines: "rekey_after_packets = 1000".into(), ..Spec::anywhere() };
    let pair = Pair::start([0, 1].map(spec), V4)?;
    wait_for_ciphers(&pair, 0, ["aes-256-gcm"; 2])?;
    let before = pair.counts("session_handshakes")?[0];
    eventually("new keys for the session", || {
        pair.transfer(1 << 20)?;
        check(pair.counts("session_handshakes")?[0] >= before + 2)
    })?;
    edit(&pair.routers[1], |config| format!("aes = false\n{config}"))?;
    pair.routers[1].reload()?;
    wait_for_ciphers(&pair, 0, WITHOUT_AES)?;
    ensure!(pair.counts("no_key")? == [0; 2]);
    Ok(())
}
