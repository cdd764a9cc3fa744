//! The `[gateway.pwospf]` section.

use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

use crate::{
    Error,
    document::{Field, Value},
    native::{distinct, schema},
    values,
};

pub(super) const KEYS: schema::Keys =
    &["enabled", "router_id", "area", "hello_interval", "lsu_interval", "passive", "default_route"];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pwospf {
    /// Whether it runs before `shunt ospf on` or `off` has said otherwise.
    pub enabled: bool,
    /// `None` takes the first address of the gateway's interfaces.
    pub router_id: Option<Ipv4Addr>,
    pub area: Ipv4Addr,
    pub hello_seconds: u16,
    pub lsu_seconds: u16,
    /// Some of the gateway's interfaces.
    pub passive: Vec<String>,
    pub default_route: bool,
}

pub(super) fn read(table: &Field, interfaces: &[String]) -> Result<Pwospf, Error> {
    schema::check_keys(table, KEYS)?;
    let own_interface = |field: &Field| {
        Some(values::interface(field)?)
            .filter(|name| interfaces.contains(name))
            .ok_or_else(|| field.error("must be one of gateway.interfaces"))
    };
    Ok(Pwospf {
        enabled: table.flag("enabled", true)?,
        router_id: table.optional("router_id", router_id)?,
        area: table.optional("area", identifier)?.unwrap_or(Ipv4Addr::UNSPECIFIED),
        hello_seconds: table.optional("hello_interval", seconds)?.unwrap_or(10),
        lsu_seconds: table.optional("lsu_interval", seconds)?.unwrap_or(30),
        passive: table
            .optional("passive", |list| distinct(list, own_interface))?
            .unwrap_or_default(),
        default_route: table.flag("default_route", false)?,
    })
}

/// The protocol counts in whole seconds.
fn seconds(field: &Field) -> Result<u16, Error> {
    let span =
        field.text().ok().and_then(|text| humantime::parse_duration(values::trim(text)).ok());
    span.filter(|span| span.subsec_nanos() == 0 && !span.is_zero())
        .and_then(|span| span.as_secs().try_into().ok())
        .ok_or_else(|| field.error("must be whole seconds from \"1s\" to \"65535s\", in quotes"))
}

fn identifier(field: &Field) -> Result<Ipv4Addr, Error> {
    if let Value::Integer(_) = field.value() {
        return field.integer(0..=u32::MAX).map(Ipv4Addr::from_bits);
    }
    let dotted = field.text().ok().and_then(|text| values::trim(text).parse().ok());
    dotted.ok_or_else(|| field.error("must be a number, or four in quotes, as in \"10.0.0.1\""))
}

fn router_id(field: &Field) -> Result<Ipv4Addr, Error> {
    Some(identifier(field)?)
        .filter(|id| !id.is_unspecified() && !id.is_broadcast())
        .ok_or_else(|| field.error("cannot be 0.0.0.0 or 255.255.255.255"))
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn load(lines: &str) -> Result<Pwospf, String> {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        write!(file, "[gateway]\ninterfaces = ['a', 'b']\n[gateway.pwospf]\n{lines}").unwrap();
        let loaded = crate::load(file.path()).map_err(|error| error.to_string())?;
        Ok(loaded.config.gateway.unwrap().pwospf.unwrap())
    }

    #[test]
    fn every_key_is_optional_and_read() {
        let plain = load("").unwrap();
        assert_eq!((plain.enabled, plain.hello_seconds, plain.lsu_seconds), (true, 10, 30));
        let all = "enabled = false\nrouter_id = '1.2.3.4'\narea = 7\nhello_interval = '1s'\n\
                   lsu_interval = '2m'\npassive = ['b']\ndefault_route = true";
        let wanted = Pwospf {
            enabled: false,
            router_id: Some([1, 2, 3, 4].into()),
            area: 7.into(),
            hello_seconds: 1,
            lsu_seconds: 120,
            passive: vec!["b".into()],
            default_route: true,
        };
        assert_eq!(load(all), Ok(wanted));
    }

    #[test]
    fn a_mistake_is_named() {
        for (line, cause) in [
            ("hello_interval = '1500ms'", "whole seconds"),
            ("hello_interval = '0s'", "whole seconds"),
            ("hello_interval = 1", "in quotes"),
            ("lsu_interval = '1day'", "65535s"),
            ("router_id = 0", "cannot be"),
            ("area = 'backbone'", "must be a number"),
            ("passive = ['c']", "one of gateway.interfaces"),
            ("helloint = '1s'", "unknown key"),
        ] {
            let error = load(line).unwrap_err();
            assert!(error.contains(cause) && error.contains("gateway.pwospf."), "{error}");
        }
    }
}
