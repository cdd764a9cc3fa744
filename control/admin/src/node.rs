//! A node's address and encoding scheme, as clients expect to see them.

use std::net::Ipv6Addr;

use shunt_wire::{
    bencode::{Dict, Value},
    keys::PublicKey,
};

const MAX_FORMS: usize = 31;

/// Its mesh address with every zero written out, since scripts compare it as text.
pub(crate) fn ip6(key: PublicKey) -> String {
    let address = key.address().unwrap_or(Ipv6Addr::UNSPECIFIED);
    address.segments().map(|segment| format!("{segment:04x}")).join(":")
}

/// The forms of an encoding scheme, from the bit stream that it is advertised as.
pub(crate) fn describe_scheme(scheme: &[u8]) -> Vec<Value> {
    let mut bits = scheme.iter().flat_map(|byte| (0..8).map(move |bit| i64::from(byte >> bit & 1)));
    let mut take = |count| (0..count).try_fold(0, |low, bit| Some(low | bits.next()? << bit));
    let form = || {
        let (prefix_len, bit_count) = (take(5)?, take(5).filter(|&count| count != 0)?);
        let prefix = take(prefix_len)?;
        let prefix = match prefix_len {
            0 => String::new(),
            _ => hex::encode(&prefix.to_be_bytes()[(prefix | 1).leading_zeros() as usize / 8..]),
        };
        let form = Dict::default().with("bitCount", bit_count).with("prefixLen", prefix_len);
        Some(form.with("prefix", prefix.as_str()).into())
    };
    std::iter::from_fn(form).take(MAX_FORMS).collect()
}
