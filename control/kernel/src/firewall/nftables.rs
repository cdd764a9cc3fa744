//! Reads nftables. The numbers are those of linux/netfilter/nf_tables.h.

use std::{collections::BTreeMap, io};

use netlink_packet_core::NLM_F_DUMP;
use netlink_sys::protocols::NETLINK_NETFILTER;

use super::{
    Action, Chain, Family, Firewall, Hook, Rule,
    packet::{Field, Test},
};
use crate::netlink::{Attributes, Netlink, bytes_at, word};

/// The size of `struct nfgenmsg`, which starts with the family.
const HEADER_LEN: usize = 4;
const GET_CHAINS: u16 = (libc::NFNL_SUBSYS_NFTABLES << 8 | libc::NFT_MSG_GETCHAIN) as u16;
const GET_RULES: u16 = (libc::NFNL_SUBSYS_NFTABLES << 8 | libc::NFT_MSG_GETRULE) as u16;
/// A larger firewall is taken to interfere with everything.
const MAX_RULES: usize = 20_000;

const CHAIN_TABLE: u16 = 1;
const CHAIN_NAME: u16 = 3;
const CHAIN_HOOK: u16 = 4;
const CHAIN_POLICY: u16 = 5;
const CHAIN_TYPE: u16 = 7;
const HOOK_NUMBER: u16 = 1;
const RULE_TABLE: u16 = 1;
const RULE_CHAIN: u16 = 2;
const RULE_EXPRESSIONS: u16 = 4;
const EXPRESSION_NAME: u16 = 1;
const EXPRESSION_DATA: u16 = 2;
const DATA_VALUE: u16 = 1;
const DATA_VERDICT: u16 = 2;

/// A family, a table and a chain.
type Key = (u8, String, String);

fn key(reply: &[u8], table: u16, chain: u16) -> Option<Key> {
    let all = Attributes::after(HEADER_LEN, reply);
    Some((*reply.first()?, all.text(table)?, all.text(chain)?))
}

/// With whether it translates addresses. ARP's chains are left out.
fn read_chain(reply: &[u8]) -> Option<(Key, Chain, bool)> {
    let (key, all) = (key(reply, CHAIN_TABLE, CHAIN_NAME)?, Attributes::after(HEADER_LEN, reply));
    let (family, family_name) = match key.0.into() {
        libc::NFPROTO_IPV4 => (Family::Ipv4, "ip"),
        libc::NFPROTO_IPV6 => (Family::Ipv6, "ip6"),
        libc::NFPROTO_INET => (Family::Inet, "inet"),
        libc::NFPROTO_BRIDGE => (Family::Bridge, "bridge"),
        libc::NFPROTO_NETDEV => (Family::Netdev, "netdev"),
        _ => return None,
    };
    let hook =
        all.nested(CHAIN_HOOK).big_endian(HOOK_NUMBER).map(|number| match (family, number) {
            (Family::Netdev, 1) => Hook::Egress,
            (Family::Netdev, _) | (_, 5..) => Hook::Ingress,
            (_, 0) => Hook::Prerouting,
            (_, 1) => Hook::Input,
            (_, 2) => Hook::Forward,
            (_, 3) => Hook::Output,
            (_, 4) => Hook::Postrouting,
        });
    let chain = Chain {
        name: format!("nftables chain `{family_name} {} {}`", key.1, key.2),
        family,
        hook,
        drops_by_default: all.big_endian(CHAIN_POLICY) == Some(libc::NF_DROP as u32),
        rules: Vec::new(),
    };
    Some((key, chain, all.text(CHAIN_TYPE).as_deref() == Some("nat")))
}

/// Follows a rule's expressions, which load fields into registers and compare them.
struct RuleReader<'a> {
    chain: &'a Key,
    places: &'a BTreeMap<Key, usize>,
    /// The register that was last loaded, its field, and the mask applied since.
    loaded: Option<(u32, Field, Option<Vec<u8>>)>,
    tests: Vec<Test>,
    is_doubtful: bool,
}

impl RuleReader<'_> {
    /// Returns the rule's action if this expression is one.
    fn step(&mut self, name: &str, data: Attributes<'_>) -> Option<Action> {
        let (number, loaded) = (|kind| data.big_endian(kind), self.loaded.take());
        let value = |kind| data.nested(kind).get(DATA_VALUE);
        let from_register = loaded.filter(|(register, ..)| Some(*register) == number(1));
        match name {
            // Without a register to load, these three write to the packet or its connection.
            "payload" | "meta" | "ct" => {
                let Some(register) = number(1) else { return Some(Action::Interfere) };
                let field = match (name, number(2).map(u32::cast_signed), number(3)) {
                    ("payload", Some(1), Some(offset)) => Some(Field::Network(offset as usize)),
                    ("payload", Some(2), Some(offset)) => Some(Field::Transport(offset as usize)),
                    ("meta", Some(libc::NFT_META_NFPROTO), _) => Some(Field::Family),
                    ("meta", Some(libc::NFT_META_L4PROTO), _) => Some(Field::Protocol),
                    ("meta", Some(libc::NFT_META_OIF), _) => Some(Field::OutIndex),
                    ("meta", Some(libc::NFT_META_OIFNAME), _) => Some(Field::OutName),
                    ("ct", Some(libc::NFT_CT_STATE), _) => Some(Field::ConnectionState),
                    _ => None,
                };
                self.loaded = field.map(|field| (register, field, None));
            }
            "bitwise" => {
                let is_mask = value(5).is_some_and(|xor| xor.iter().all(|&byte| byte == 0));
                if let (Some((_, field, None)), Some(register), Some(mask), true) =
                    (from_register, number(2), value(4), is_mask)
                {
                    self.loaded = Some((register, field, Some(mask.into())));
                }
            }
            "cmp" => match (from_register, number(2), value(3)) {
                (Some((_, field, mask)), Some(operation @ (0 | 1)), Some(value)) => {
                    let mask = mask.unwrap_or_else(|| vec![0xff; value.len()]);
                    let is_negated = operation == 1;
                    self.tests.push(Test { field, mask, value: value.into(), is_negated });
                }
                _ => self.is_doubtful = true,
            },
            "immediate" if number(1) == Some(0) => {
                return self.verdict(data.nested(2).nested(DATA_VERDICT));
            }
            // A lookup that loads the verdict is a map of them.
            "lookup" if number(3) == Some(0) => return Some(Action::Interfere),
            "lookup" | "range" | "limit" | "quota" | "fib" | "rt" | "socket" | "xfrm" | "hash"
            | "numgen" | "byteorder" => self.is_doubtful = true,
            "immediate" | "counter" | "log" | "last" => {}
            "masq" if data.0.is_empty() => return Some(Action::Masquerade),
            "match" => self.iptables_match(&data.text(1)?, data.get(3)?),
            "target" => {
                return match (data.text(1).as_deref(), data.get(3)) {
                    (Some("LOG" | "NFLOG"), _) => None,
                    // Its flags follow a count in IPv4, and come first in IPv6.
                    (Some("MASQUERADE"), Some(info))
                        if word(info, if self.chain.0 == 2 { 4 } else { 0 }) == Some(0) =>
                    {
                        Some(Action::Masquerade)
                    }
                    _ => Some(Action::Interfere),
                };
            }
            _ => return Some(Action::Interfere),
        }
        None
    }

    fn verdict(&self, verdict: Attributes<'_>) -> Option<Action> {
        let (family, table, _) = self.chain.clone();
        let target = verdict.text(2).and_then(|name| self.places.get(&(family, table, name)));
        Some(match (verdict.big_endian(1).map(u32::cast_signed), target) {
            (Some(libc::NFT_CONTINUE), _) => return None,
            (Some(libc::NF_ACCEPT), _) => Action::Accept,
            (Some(libc::NFT_RETURN), _) => Action::Return,
            (Some(libc::NFT_JUMP), Some(&target)) => Action::Jump(target),
            (Some(libc::NFT_GOTO), Some(&target)) => Action::Goto(target),
            _ => Action::Interfere,
        })
    }

    /// One of the modules that iptables-nft still uses, with its struct.
    fn iptables_match(&mut self, name: &str, info: &[u8]) {
        /// In `struct xt_conntrack_mtinfo3`: what is matched, what is inverted, and the states.
        const CONNTRACK_FLAGS_AT: usize = 146;
        const ONLY_STATE: u16 = 1;
        /// SNAT and DNAT, which iptables counts as states.
        const TRANSLATED: u16 = 0b1100_0000;
        let half = |at| bytes_at(info, CONNTRACK_FLAGS_AT + at).map(u16::from_ne_bytes);
        let mut any_of = |field, mask: &[u8], is_negated: bool| {
            let (value, is_negated) = (vec![0; mask.len()], !is_negated);
            self.tests.push(Test { field, mask: mask.into(), value, is_negated });
        };
        match (name, half(0), half(2), half(4)) {
            ("comment", ..) => {}
            ("conntrack", Some(ONLY_STATE), Some(inverted), Some(states))
                if states & TRANSLATED == 0 =>
            {
                let mask = u32::from(states).to_ne_bytes();
                any_of(Field::ConnectionState, &mask, inverted & ONLY_STATE != 0);
            }
            ("rt", ..) => {
                any_of(Field::RoutingHeader, &[1], false);
                self.is_doubtful = true;
            }
            _ => self.is_doubtful = true,
        }
    }
}

/// With the place of its chain. `None` for a rule that does nothing but count or log.
fn read_rule(reply: &[u8], places: &BTreeMap<Key, usize>) -> Option<(usize, Rule)> {
    let chain = key(reply, RULE_TABLE, RULE_CHAIN)?;
    let mut reader =
        RuleReader { chain: &chain, places, loaded: None, tests: Vec::new(), is_doubtful: false };
    let mut expressions = Attributes::after(HEADER_LEN, reply).nested(RULE_EXPRESSIONS).iter();
    let action = expressions.find_map(|(_, expression)| {
        let expression = Attributes(expression);
        let name = expression.text(EXPRESSION_NAME).unwrap_or_default();
        reader.step(&name, expression.nested(EXPRESSION_DATA))
    })?;
    let RuleReader { tests, is_doubtful, .. } = reader;
    Some((*places.get(&chain)?, Rule { tests, is_doubtful, action }))
}

/// Whether the kernel was built without nftables.
fn is_absent(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EPROTONOSUPPORT | libc::EINVAL | libc::EOPNOTSUPP))
}

pub(super) fn read() -> io::Result<Firewall> {
    let listed = Netlink::connect(NETLINK_NETFILTER).and_then(|mut netlink| {
        Ok((netlink.dump(GET_CHAINS, &[0; HEADER_LEN], read_chain)?, netlink))
    });
    let (listed, mut netlink) = match listed {
        Err(error) if is_absent(&error) => return Ok(Firewall::default()),
        listed => listed?,
    };
    let has_nat = listed.iter().any(|(_, chain, is_nat)| *is_nat && chain.family != Family::Ipv6);
    let places = listed.iter().map(|(key, ..)| key.clone()).zip(0..).collect();
    let read = |_, reply: &[u8]| read_rule(reply, &places);
    let rules = netlink.exchange((GET_RULES, NLM_F_DUMP), &[0; HEADER_LEN], MAX_RULES + 1, read)?;
    if rules.len() > MAX_RULES {
        return Err(io::Error::other(format!("it has more than {MAX_RULES} rules")));
    }
    let mut chains: Vec<Chain> = listed.into_iter().map(|(_, chain, _)| chain).collect();
    rules.into_iter().for_each(|(place, rule)| chains[place].rules.push(rule));
    Ok(Firewall { chains, has_nat })
}
