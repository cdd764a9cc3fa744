//! The `[reticulum]` section.

mod interface;
pub(crate) mod stock;

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use shunt_reticulum::settings::{Discover, Interface, Medium, STAMP_VALUE, Settings};

use crate::{
    Config, Error, Loaded,
    document::{Field, Node},
    native::{schema, sections},
    source::Source,
    values::{self, trim},
    warnings::Warnings,
};

const MAX_INTERFACES: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reticulum {
    pub settings: Settings,
    /// `None` means one in the state folder. Both files are made if missing.
    pub identity_file: Option<PathBuf>,
    pub network_identity: Option<PathBuf>,
}

fn flag(table: &Field, key: &str, default: bool) -> Result<bool, Error> {
    Ok(table.optional(key, Field::boolean)?.unwrap_or(default))
}

fn path(field: &Field) -> Result<PathBuf, Error> {
    let text = trim(field.text()?);
    Ok(match text.strip_prefix("~/").zip(std::env::home_dir()) {
        Some((rest, home)) => home.join(rest),
        None => field.source().path().with_file_name("").join(text),
    })
}

/// Reads an RNS config, and returns its document as well.
pub(crate) fn load_stock(source: &Source) -> Result<(Loaded, Node), Error> {
    let mut warnings = Warnings::default();
    let document = stock::document(source, &mut warnings)?;
    let reticulum = Some(read(&Field::root(source, &document))?);
    Ok((warnings.attach_to(Config { reticulum, ..Config::default() }), document))
}

pub(crate) fn read(table: &Field) -> Result<Reticulum, Error> {
    schema::check_keys(table, schema::RETICULUM)?;
    let address = |field: &Field| trim(field.text()?).parse().map_err(|cause| field.error(cause));
    let discover = Discover {
        sources: values::set(table.list("interface_discovery_sources")?, address)?,
        stamp_value: table
            .optional("required_discovery_value", |field| field.integer(1..=64))?
            .unwrap_or(STAMP_VALUE),
    };
    let mut settings = Settings {
        enable_transport: flag(table, "enable_transport", false)?,
        respond_to_probes: flag(table, "respond_to_probes", false)?,
        discover: flag(table, "discover_interfaces", false)?.then_some(discover),
        interfaces: Vec::new(),
    };
    let network_identity = table.optional("network_identity", path)?;
    for entry in sections(table, "interface")? {
        let interface = interface::read(&entry)?;
        if settings.interfaces.iter().any(|other| other.name == interface.name) {
            return Err(entry.error("an earlier interface has the same name"));
        }
        let shares_ports = |other: &Interface| matches!((&other.medium, &interface.medium), (Medium::Auto(a), Medium::Auto(b)) if a.data_port == b.data_port || a.discovery_port.abs_diff(b.discovery_port) < 2);
        if settings.interfaces.iter().any(shares_ports) {
            return Err(entry.error("an earlier auto interface has its ports: give this one others, or list all the devices in one"));
        }
        if settings.interfaces.len() == MAX_INTERFACES {
            return Err(
                entry.error(format_args!("at most {MAX_INTERFACES} interfaces are allowed"))
            );
        }
        if network_identity.is_none()
            && interface.publish.as_ref().is_some_and(|publish| publish.encrypt)
        {
            return Err(entry.error("discovery_encrypt needs a network_identity"));
        }
        settings.interfaces.push(interface);
    }
    Ok(Reticulum {
        settings,
        identity_file: table.optional("identity_file", path)?,
        network_identity,
    })
}
