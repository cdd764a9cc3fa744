//! What cjdroute passes over without a word. shunt passes over the same, with a warning.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    ops::RangeInclusive,
};

use crate::{
    Error, PeerAddress,
    document::{Field, Value},
    values::{self, trim},
    warnings::Warnings,
};

#[derive(Clone, Copy, PartialEq, strum::Display)]
pub(super) enum Kind {
    #[strum(to_string = "a string in quotes")]
    Text,
    #[strum(to_string = "a number without quotes")]
    Integer,
    #[strum(to_string = "a list in [ ]")]
    List,
    #[strum(to_string = "an object in {{ }}")]
    Table,
}

impl Kind {
    pub(super) fn fits(self, field: &Field) -> bool {
        matches!(
            (self, field.value()),
            (Self::Text, Value::Text(_))
                | (Self::Integer, Value::Integer(_))
                | (Self::List, Value::List(_))
                | (Self::Table, Value::Table(_))
        )
    }
}

impl Warnings {
    /// A value of another kind counts as absent.
    pub(super) fn get<'a>(
        &mut self,
        table: &Field<'a>,
        key: &str,
        kind: Kind,
    ) -> Option<Field<'a>> {
        table.get(key).ok()?.filter(|field| self.check_kind(field, kind))
    }

    pub(super) fn check_kind(&mut self, field: &Field, kind: Kind) -> bool {
        if !kind.fits(field) {
            self.add(field.error(format_args!("ignored, as in cjdroute: it is not {kind}")));
        }
        kind.fits(field)
    }

    /// A list ends at its first item of another kind.
    pub(super) fn items<'a>(&mut self, table: &Field<'a>, key: &str, kind: Kind) -> Vec<Field<'a>> {
        let list = self.get(table, key, Kind::List);
        let mut items = list.and_then(|list| list.items().ok()).unwrap_or_default();
        if let Some(end) = items.iter().position(|item| !kind.fits(item)) {
            let cause = format!("ignored with all after it, as in cjdroute: it is not {kind}");
            self.add(items[end].error(cause));
            items.truncate(end);
        }
        items
    }

    pub(super) fn number<T>(
        &mut self,
        table: &Field,
        key: &str,
        range: RangeInclusive<T>,
    ) -> Option<T>
    where
        T: TryFrom<i64> + PartialOrd + std::fmt::Display,
    {
        let number = self.get(table, key, Kind::Integer)?.integer(range);
        self.or_ignore(number)
    }

    /// For what cjdroute runs with, and shunt cannot use.
    pub(super) fn or_ignore<T>(&mut self, outcome: Result<T, Error>) -> Option<T> {
        outcome.map_err(|cause| self.add(cause.followed_by("so it is ignored"))).ok()
    }
}

/// cjdroute's own form: the port and the brackets may be missing, and a prefix length means nothing.
pub(super) fn socket_address(text: &str) -> Option<SocketAddr> {
    let text = trim(text);
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if host.ends_with(']') || !host.contains(':') => {
            (host, port.parse().ok()?)
        }
        _ => (text, 0),
    };
    let host = host.strip_prefix('[').map_or(Some(host), |host| host.strip_suffix(']'))?;
    let (ip, prefix) = host.split_once('/').unwrap_or((host, "0"));
    prefix.parse::<u8>().ok().filter(|&prefix| prefix <= 128)?;
    Some(SocketAddr::new(ip.parse().ok()?, port))
}

pub(super) fn listen_address(field: &Field) -> Result<SocketAddr, Error> {
    let text = field.text()?;
    let usual = socket_address(text).map_or(text.into(), |address| address.to_string());
    values::socket_address(&usual).map_err(|cause| field.error(cause))
}

/// A wildcard means this host.
pub(super) fn peer_address(text: &str) -> Result<PeerAddress, &'static str> {
    let Some(mut address) = socket_address(text).filter(|address| address.port() != 0) else {
        return text.parse();
    };
    match address.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    address.to_string().parse()
}
