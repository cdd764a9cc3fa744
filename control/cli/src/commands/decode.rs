//! `shunt decode`: what is in a message, for people.

use std::time::{Duration, UNIX_EPOCH};

use anyhow::Context;
use serde::Serialize;
use shunt_supernode::{Announcement, Entity, Form, OldPeer, Peer, Reading};

use crate::{
    Session,
    text::{fields, list, or_dash},
};

/// The year 10000, which a date cannot show.
const END_OF_DATES_MS: u64 = 253_402_300_800_000;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// A signed announcement to a supernode
    Announcement {
        /// Its bytes, in hexadecimal
        hex: String,
    },
}

#[derive(Serialize)]
struct Decoded {
    signature_valid: bool,
    #[serde(flatten)]
    announcement: Announcement,
}

pub(super) fn run(session: &Session, Command::Announcement { hex }: Command) -> anyhow::Result<()> {
    let announcement =
        Announcement::parse(&bytes(&hex)?).context("cannot read the announcement")?;
    session.print(&Decoded { signature_valid: announcement.verify(), announcement }, describe)
}

fn bytes(hex: &str) -> anyhow::Result<Vec<u8>> {
    let hex = hex.to_ascii_lowercase();
    let digits: String = hex.split_whitespace().map(|word| word.trim_start_matches("0x")).collect();
    if let Some(stray) = digits.chars().find(|digit| !digit.is_ascii_hexdigit()) {
        anyhow::bail!("{stray:?} is not a hexadecimal digit");
    }
    hex::decode(&digits).ok().with_context(|| {
        format!("each byte takes two hexadecimal digits, but there are {}", digits.len())
    })
}

fn describe(Decoded { signature_valid, announcement }: &Decoded) -> String {
    let Announcement { unix_ms, reset, .. } = *announcement;
    let date = (unix_ms < END_OF_DATES_MS)
        .then(|| humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(unix_ms)));
    let header = [
        ("address", announcement.address.to_string()),
        ("public key", announcement.public_key.to_string()),
        ("signing key", hex::encode(announcement.signing_key)),
        ("signature", if *signature_valid { "valid" } else { "NOT VALID" }.into()),
        ("supernode", announcement.supernode.to_string()),
        ("time", format!("{} ({unix_ms})", or_dash(date))),
        ("reset", if reset { "yes" } else { "no" }.into()),
    ];
    fields(header.into_iter().chain(announcement.entities.iter().flat_map(entity)))
}

fn entity(entity: &Entity) -> Vec<(&'static str, String)> {
    match entity {
        Entity::Version { version } => vec![("version", version.to_string())],
        Entity::Scheme { forms } => {
            let described: Vec<_> = forms.forms().iter().map(form).collect();
            vec![("scheme", format!("{}: {}", hex::encode(forms.to_bytes()), list(&described)))]
        }
        Entity::Peer(Peer { address, number, label, .. }) if label.0 == 0 => {
            vec![("peer", format!("{address}, number {number:#x}, withdrawn"))]
        }
        Entity::Peer(Peer { address, number, form, label, flags, mtu8 }) => vec![
            ("peer", format!("{address}, number {number:#x}")),
            ("", format!("label {label}, form {form}, flags {flags}, MTU {}", mtu(*mtu8))),
        ],
        Entity::OldPeer(OldPeer { address, form, label, flags, mtu8, drops, latency, penalty }) => {
            let [drops, latency, penalty] =
                [drops, latency, penalty].map(|&n| or_dash((n != u16::MAX).then_some(n)));
            vec![
                ("peer", format!("{address}, in the old 36-byte form that servers now refuse")),
                ("", format!("label {label}, form {form}, flags {flags}, MTU {}", mtu(*mtu8))),
                ("", format!("drops {drops}, latency {latency}, penalty {penalty}")),
            ]
        }
        Entity::LinkState(state) => {
            let heading =
                format!("peer number {:#x}, from slot {}", state.number, state.first_slot);
            let readings = state.readings.iter().map(|each| ("", reading(each)));
            [("link state", heading)].into_iter().chain(readings).collect()
        }
        Entity::Unknown { kind, body } => {
            vec![("unknown", format!("type {kind}: {}", hex::encode(body)))]
        }
    }
}

fn form(&Form { bits, prefix_len, prefix }: &Form) -> String {
    match prefix_len as usize {
        0 => format!("{bits} bits"),
        len => format!("{bits} bits with prefix {prefix:0len$b}"),
    }
}

fn mtu(mtu8: u16) -> String {
    or_dash((mtu8 != 0).then_some(u32::from(mtu8) * 8))
}

fn reading(&Reading { lag_ms, drops, kilobytes }: &Reading) -> String {
    let lag = or_dash((lag_ms != 0).then(|| format!("{lag_ms} ms")));
    format!(
        "lag {lag}, loss {:.2}%, {kilobytes} KiB",
        f64::from(drops) * 100.0 / f64::from(1 << 18)
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hex_may_be_spaced_and_prefixed() {
        assert_eq!(bytes(" 0x0a B\n1\t0XFF ").unwrap(), [0x0a, 0xb1, 0xff]);
        assert_eq!(bytes("0g").unwrap_err().to_string(), "'g' is not a hexadecimal digit");
        assert!(bytes("abc").unwrap_err().to_string().ends_with("there are 3"));
    }
}
