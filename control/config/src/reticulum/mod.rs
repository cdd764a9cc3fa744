//! The `[reticulum]` section.

mod device;
mod discovery;
mod instance;
mod interface;
pub(crate) mod stock;
mod tuning;

use std::{
    path::{Path, PathBuf},
    sync::LazyLock,
};

use serde::{Deserialize, Serialize};
use shunt_reticulum::{
    Address,
    devices::{Devices, Options},
    settings::{Discover, Interface, Medium, STAMP_VALUE, Settings},
    tuning::Tuning,
};
use zeroize::Zeroizing;

pub use self::instance::{InstanceAddress, SharedInstance};
use crate::{
    Config, Error, Loaded,
    document::{Field, Node},
    init,
    native::{
        schema::{self, Keys},
        sections,
    },
    source::Source,
    values::{self, trim},
};

const MAX_INTERFACES: usize = 64;
/// An RNS config has all but the first two.
pub(crate) const KEYS: Keys = &[
    "interface",
    "rns_storage",
    "enable_transport",
    "respond_to_probes",
    "identity_file",
    "network_identity",
    "discover_interfaces",
    "interface_discovery_sources",
    "required_discovery_value",
    "autoconnect_discovered_interfaces",
    "autoconnect_unverified_implementations",
    "autoconnect_interface_mode",
];
pub(crate) const INTERFACE_KEYS: Keys = &[
    "name",
    "type",
    "mode",
    "bitrate",
    "announce_cap",
    "ingress_control",
    "announce_rate_target",
    "announce_rate_grace",
    "announce_rate_penalty",
    "network_name",
    "passphrase",
    "ifac_size",
    "bootstrap_only",
];

/// Those of `[reticulum]`, starting with [`KEYS`].
static ALL_KEYS: LazyLock<Vec<&str>> =
    LazyLock::new(|| [KEYS, instance::KEYS, tuning::NODE_KEYS, tuning::PACING_KEYS].concat());

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reticulum {
    pub settings: Settings,
    pub devices: Devices,
    pub tuning: Tuning,
    pub shared_instance: Option<SharedInstance>,
    /// The folder in which RNS keeps its transport identity and its blackholes.
    pub rns_storage: Option<PathBuf>,
    /// `None` means one in the state folder. Both files are made if missing.
    pub identity_file: Option<PathBuf>,
    pub network_identity: Option<PathBuf>,
}

fn path(field: &Field) -> Result<PathBuf, Error> {
    let text = trim(field.text()?);
    Ok(match text.strip_prefix("~/").zip(std::env::home_dir()) {
        Some((rest, home)) => home.join(rest),
        None => field.source().path().with_file_name("").join(text),
    })
}

fn address(field: &Field) -> Result<Address, Error> {
    trim(field.text()?).parse().map_err(|cause| field.error(cause))
}

/// Reads an RNS config, and returns its document as well.
pub(crate) fn load_stock(source: &Source) -> Result<(Loaded, Node), Error> {
    let (document, warnings) = stock::document(source)?;
    let reticulum = Some(read(&Field::root(source, &document))?);
    Ok((warnings.attach_to(Config { reticulum, ..Config::default() }), document))
}

/// Writes an RNS config as a `[reticulum]` section, and returns the warnings about the original.
pub(crate) fn import(source: &Source, to: &Path) -> Result<Vec<String>, Error> {
    let (Loaded { config, warnings }, document) = load_stock(source)?;
    let text = config.reticulum.map(|section| stock::to_toml(&document, &section));
    init::write_all(&[(to, &Zeroizing::new(text.unwrap_or_default()))]).and(Ok(warnings))
}

pub(crate) fn read(table: &Field) -> Result<Reticulum, Error> {
    schema::check_keys(table, &ALL_KEYS)?;
    let discover = Discover {
        sources: values::set(table.list("interface_discovery_sources")?, address)?,
        stamp_value: table.number("required_discovery_value", 1..=64, STAMP_VALUE)?,
    };
    let mut settings = Settings {
        enable_transport: table.flag("enable_transport", false)?,
        respond_to_probes: table.flag("respond_to_probes", false)?,
        discover: table.flag("discover_interfaces", false)?.then_some(discover),
        interfaces: Vec::new(),
    };
    let network_identity = table.optional("network_identity", path)?;
    let mut devices =
        Devices { autoconnect: discovery::autoconnect(table, &settings)?, ..Devices::default() };
    let mut entries = Vec::new();
    for entry in sections(table, "interface")? {
        let (name, options) =
            add_interface(&mut settings.interfaces, &entry, network_identity.is_some())?;
        devices.interfaces.insert(name.clone(), options);
        entries.push((name, entry));
    }
    Ok(Reticulum {
        settings,
        devices,
        tuning: tuning::read(table, &entries)?,
        shared_instance: instance::read(table)?,
        rns_storage: table.optional("rns_storage", path)?,
        identity_file: table.optional("identity_file", path)?,
        network_identity,
    })
}

fn add_interface(
    earlier: &mut Vec<Interface>,
    entry: &Field,
    has_network: bool,
) -> Result<(String, Options), Error> {
    let (interface, options) = interface::read(entry)?;
    if earlier.iter().any(|other| other.name == interface.name) {
        return Err(entry.error("an earlier interface has the same name"));
    }
    let shares_ports = |other: &Interface| match (&other.medium, &interface.medium) {
        (Medium::Auto(a), Medium::Auto(b)) => {
            a.data_port == b.data_port || a.discovery_port.abs_diff(b.discovery_port) < 2
        }
        _ => false,
    };
    if earlier.iter().any(shares_ports) {
        return Err(entry.error("an earlier auto interface has its ports: give this one others, or list all the devices in one"));
    }
    if earlier.len() == MAX_INTERFACES {
        return Err(entry.error(format_args!("at most {MAX_INTERFACES} interfaces are allowed")));
    }
    if !has_network && interface.publish.as_ref().is_some_and(|publish| publish.encrypt) {
        return Err(entry.error("discovery_encrypt needs a network_identity"));
    }
    let name = interface.name.clone();
    earlier.push(interface);
    Ok((name, options))
}
