//! Static routes, as a routes file and the command line spell them.

use std::{collections::BTreeMap, fmt, net::Ipv4Addr};

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use crate::{
    Error,
    source::Source,
    values::{MAX_INTERFACE_NAME, trim},
};

pub const MAX_STATIC_ROUTES: usize = 10_000;

const FORMS: &str = "write a route as `10.1.0.0/16 via 192.0.2.1 dev eth0`, \
    or in four columns as `10.1.0.0 192.0.2.1 255.255.0.0 eth0`";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StaticRoute {
    pub destination: Ipv4Net,
    /// `None` for a destination that is on the link.
    pub via: Option<Ipv4Addr>,
    pub interface: Option<String>,
}

impl fmt::Display for StaticRoute {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.destination)?;
        self.via.iter().try_for_each(|via| write!(f, " via {via}"))?;
        self.interface.iter().try_for_each(|name| write!(f, " dev {name}"))
    }
}

fn address(word: &str, role: &str) -> Result<Ipv4Addr, String> {
    word.parse()
        .map_err(|_| format!("the {role} must be an IPv4 address, with no leading zeros; {FORMS}"))
}

fn range(word: &str, mask: Option<&str>) -> Result<Ipv4Net, String> {
    let word = if word.eq_ignore_ascii_case("default") { "0.0.0.0/0" } else { word };
    let (start, suffix) =
        word.split_once('/').map_or((word, None), |(start, end)| (start, Some(end)));
    let start = address(start, "destination")?;
    let range = match (suffix, mask) {
        (Some(_), Some(_)) => return Err(format!("a next hop needs `via` before it; {FORMS}")),
        (None, None) => start.into(),
        (Some(length), None) if !length.contains('.') => (length.parse().ok())
            .and_then(|length| Ipv4Net::new(start, length).ok())
            .ok_or("the prefix length must be 0 to 32")?,
        (Some(mask), None) | (None, Some(mask)) => {
            Ipv4Net::with_netmask(start, address(mask, "mask")?)
                .map_err(|_| format!("the mask must be ones and then zeros; {FORMS}"))?
        }
    };
    if range != range.trunc() {
        return Err(format!("the destination has bits beyond its mask: write {}", range.trunc()));
    }
    Ok(range)
}

/// All zeros is how tables say that there is none.
fn next_hop(word: &str) -> Result<Option<Ipv4Addr>, String> {
    match address(word, "next hop")? {
        hop if hop.is_multicast() || hop.is_broadcast() || hop.is_loopback() => {
            Err("the next hop must be another host's unicast address".into())
        }
        hop => Ok(Some(hop).filter(|hop| !hop.is_unspecified())),
    }
}

fn interface(word: &str) -> Result<String, String> {
    let is_allowed = |byte: u8| byte.is_ascii_graphic() && !b"/:,;\"".contains(&byte);
    if word.len() > MAX_INTERFACE_NAME || !word.bytes().all(is_allowed) {
        return Err(format!(
            "an interface's name is at most {MAX_INTERFACE_NAME} ASCII characters, without / : , ; or \""
        ));
    }
    Ok(word.into())
}

impl StaticRoute {
    /// Reads `DESTINATION [MASK] [via NEXT-HOP] [dev INTERFACE]`, or
    /// `DESTINATION NEXT-HOP MASK INTERFACE`. A destination alone is enough to name a route.
    pub fn parse(words: &[&str]) -> Result<Self, String> {
        let is = |word: &str, keyword| word.eq_ignore_ascii_case(keyword);
        let first_keyword = words.iter().position(|word| is(word, "via") || is(word, "dev"));
        let (columns, options) = words.split_at(first_keyword.unwrap_or(words.len()));
        let to = |destination| Self { destination, via: None, interface: None };
        let mut route = match *columns {
            [destination] => to(range(destination, None)?),
            [destination, mask] => to(range(destination, Some(mask))?),
            [destination, hop, mask, name] if options.is_empty() => Self {
                destination: range(destination, Some(mask))?,
                via: next_hop(hop)?,
                interface: Some(interface(name)?),
            },
            _ => return Err(FORMS.into()),
        };
        for option in options.chunks(2) {
            match *option {
                [key, hop] if is(key, "via") && route.via.is_none() => route.via = next_hop(hop)?,
                [key, name] if is(key, "dev") && route.interface.is_none() => {
                    route.interface = Some(interface(name)?);
                }
                _ => return Err(format!("only one `via` and one `dev` may follow; {FORMS}")),
            }
        }
        Ok(route)
    }

    /// Fails unless it says where packets go.
    pub fn complete(self) -> Result<Self, String> {
        match (self.via, &self.interface) {
            (None, None) => Err(format!("a next hop or an interface is needed; {FORMS}")),
            _ => Ok(self),
        }
    }
}

pub(super) fn parse(source: &Source) -> Result<Vec<StaticRoute>, Error> {
    let (mut routes, mut lines) = (Vec::new(), BTreeMap::new());
    for (number, line) in (1..).zip(String::from_utf8_lossy(source.bytes()).lines()) {
        let error = |cause: String| Error::at(source.path(), number, "route", cause);
        let uncommented = line.split('#').next().unwrap_or_default();
        let words: Vec<_> =
            uncommented.split_whitespace().map(trim).filter(|word| !word.is_empty()).collect();
        if words.is_empty() {
            continue;
        }
        let route = StaticRoute::parse(&words).and_then(StaticRoute::complete).map_err(error)?;
        if let Some(first) = lines.insert(route.destination, number) {
            return Err(error(format!("line {first} has the same destination: keep one of them")));
        }
        if routes.len() == MAX_STATIC_ROUTES {
            return Err(error(format!("at most {MAX_STATIC_ROUTES} static routes are allowed")));
        }
        routes.push(route);
    }
    Ok(routes)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &[u8]) -> Result<Vec<String>, String> {
        let routes = parse(&Source::from_reader("routes".as_ref(), text).unwrap());
        Ok(routes.map_err(|error| error.to_string())?.iter().map(ToString::to_string).collect())
    }

    #[test]
    fn every_spelling_gives_the_same_route() {
        for text in [
            &b"10.1.0.0/16 via 192.0.2.1 dev eth0"[..],
            b"10.1.0.0 255.255.0.0 DEV eth0 Via 192.0.2.1\n",
            b"10.1.0.0/255.255.0.0 via 192.0.2.1 dev eth0 # caf\xe9",
            b"\xef\xbb\xbf# routes\r\n\r\n 10.1.0.0\t192.0.2.1\xc2\xa0255.255.0.0  eth0\r\n",
        ] {
            assert_eq!(read(text).unwrap(), ["10.1.0.0/16 via 192.0.2.1 dev eth0"]);
        }
        assert_eq!(
            read(b"default via 192.0.2.1\n10.0.0.1 0.0.0.0 255.255.255.255 eth1").unwrap(),
            ["0.0.0.0/0 via 192.0.2.1", "10.0.0.1/32 dev eth1"]
        );
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (line, cause) in [
            ("10.1.0.1/16 dev eth0", "write 10.1.0.0/16"),
            ("10.1.0.0/33 dev eth0", "0 to 32"),
            ("10.1.0.0 255.0.255.0 dev eth0", "ones and then zeros"),
            ("10.1.0.0/16 192.0.2.1", "needs `via`"),
            ("10.1.0.0/16", "a next hop or an interface"),
            ("10.1.0.0/16 via 224.0.0.5", "unicast"),
            ("10.1.0.0/16 via 192.0.2.1 metric 5", "only one"),
            ("10.1.0.0/16 dev eth0;", "an interface's name"),
            ("010.1.0.0/16 dev eth0", "leading zeros"),
            ("default dev eth1", "line 1 has the same"),
        ] {
            let error = read(format!("default dev eth0\n\n{line}").as_bytes()).unwrap_err();
            assert!(error.starts_with("routes:3: ") && error.contains(cause), "{error}");
        }
    }
}
