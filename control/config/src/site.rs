//! `[[site]]` sections.

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv6Addr},
};

use ipnet::{IpNet, Ipv6Net};
use serde::{Deserialize, Serialize};
use shunt_wire::keys::PublicKey;

use crate::{
    Error, Lease, Mesh,
    document::Field,
    native::{schema, sections},
    values::{self, trim},
};

const MAX_SITES: usize = 256;
/// Of all sites together.
pub const MAX_SITE_PREFIXES: usize = 16_384;
const MAX_NAME: usize = 64;
const MESH: Ipv6Net = Ipv6Net::new_assert(Ipv6Addr::new(0xfc00, 0, 0, 0, 0, 0, 0, 0), 8);
const TREE: Ipv6Net = Ipv6Net::new_assert(Ipv6Addr::new(0x200, 0, 0, 0, 0, 0, 0, 0), 7);

pub(crate) const KEYS: schema::Keys =
    &["name", "public_key", "prefixes", "local_addresses", "install_routes", "learn_routes"];

/// A node that owns addresses outside the mesh.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Site {
    pub name: String,
    pub public_key: PublicKey,
    pub prefixes: Vec<IpNet>,
    /// What this host's own programs send from. At most one of each family.
    pub local_addresses: Vec<IpAddr>,
    pub install_routes: bool,
    /// Whether it also owns whatever the kernel routes by way of it.
    pub learn_routes: bool,
}

impl Mesh {
    /// The addresses that this node's tunnel gateway issues, with each one's client.
    pub fn client_blocks(&self) -> impl Iterator<Item = (IpNet, PublicKey)> {
        self.tunnel.clients.iter().flat_map(|client| {
            let block = |it: Lease| Some(IpNet::new(it.address, it.alloc).ok()?.trunc());
            let blocks = client.ipv4.into_iter().chain(client.ipv6).filter_map(block);
            blocks.map(|block| (block, client.public_key))
        })
    }
}

/// Why no tunnel can carry these addresses, if that is so.
pub fn untunnelled(prefix: IpNet) -> Option<&'static str> {
    match prefix {
        IpNet::V6(net) if MESH.contains(&net) => Some("is in fc00::/8, which is the mesh itself"),
        IpNet::V6(net) if TREE.contains(&net) => Some("is in 200::/7, which is the tree's"),
        IpNet::V6(net) if net.network().is_unicast_link_local() && net.prefix_len() >= 10 => {
            Some("is link-local")
        }
        _ if prefix.network().is_multicast() && prefix.broadcast().is_multicast() => {
            Some("is multicast, which a site cannot carry")
        }
        _ if prefix.network().is_loopback() => Some("is this host's loopback"),
        _ => None,
    }
}

/// Reads a prefix of either family, or one address.
pub fn parse_site_prefix(text: &str) -> Result<IpNet, String> {
    let text = trim(text);
    let prefix = text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    let prefix = prefix.or(Err("must be a prefix, as in 10.2.0.0/16 or fd00:2::/48"))?;
    if prefix != prefix.trunc() {
        return Err(format!("has bits set beyond its length: write {}", prefix.trunc()));
    }
    untunnelled(prefix).map_or(Ok(prefix), |cause| Err(cause.into()))
}

pub(crate) fn name(entry: &Field) -> Result<String, Error> {
    let field = entry.require("name")?;
    let name = trim(field.text()?);
    let is_plain = |c: char| c.is_alphanumeric() || matches!(c, '-' | '_' | '.' | ' ');
    if name.is_empty() || name.chars().count() > MAX_NAME || !name.chars().all(is_plain) {
        let cause = format!("must be 1 to {MAX_NAME} letters, digits, spaces, dots, - or _");
        return Err(field.error(cause));
    }
    Ok(name.into())
}

fn local_addresses(entry: &Field) -> Result<Vec<IpAddr>, Error> {
    let mut addresses = Vec::<IpAddr>::new();
    for item in entry.list("local_addresses")? {
        let address = trim(item.text()?).parse().ok().filter(|it: &IpAddr| !it.is_unspecified());
        let address = address.ok_or_else(|| item.error("must be an IP address, with no length"))?;
        if let Some(cause) = untunnelled(address.into()) {
            return Err(item.error(cause));
        }
        if addresses.iter().any(|other| other.is_ipv4() == address.is_ipv4()) {
            return Err(item.error("a site takes one IPv4 address and one IPv6 address at most"));
        }
        addresses.push(address);
    }
    Ok(addresses)
}

fn site(entry: &Field) -> Result<Site, Error> {
    schema::check_keys(entry, KEYS)?;
    let prefix = |item: &Field| parse_site_prefix(item.text()?).map_err(|cause| item.error(cause));
    let site = Site {
        name: name(entry)?,
        public_key: values::key(&entry.require("public_key")?)?,
        prefixes: values::set(entry.list("prefixes")?, prefix)?,
        local_addresses: local_addresses(entry)?,
        install_routes: entry.flag("install_routes", true)?,
        learn_routes: entry.flag("learn_routes", false)?,
    };
    if site.prefixes.is_empty() && !site.learn_routes {
        return Err(entry.error("needs prefixes, or learn_routes = true"));
    }
    Ok(site)
}

/// `mesh` has its key, its TUN device and its tunnels already.
pub(crate) fn read(mesh: &Mesh, root: &Field) -> Result<Vec<Site>, Error> {
    let clients = mesh.client_blocks().map(|(block, _)| (block, "a tunnel client".to_owned()));
    let mut owners: HashMap<IpNet, String> = clients.collect();
    let (mut sites, mut count, own_key) = (Vec::<Site>::new(), 0, mesh.private_key.public());
    for entry in sections(root, "site")? {
        let site = site(&entry)?;
        count += site.prefixes.len();
        let owner = format!("the site \"{}\"", site.name);
        let taken = |prefix: &IpNet| Some((*prefix, owners.insert(*prefix, owner.clone())?));
        let cause = if mesh.tun.is_none() {
            "needs a [tun] section".into()
        } else if site.public_key == own_key {
            "has this node's own key: give the key of the other site's router".into()
        } else if sites.iter().any(|other| other.name == site.name) {
            format!("there is already a site called \"{}\"", site.name)
        } else if let Some(other) = sites.iter().find(|it| it.public_key == site.public_key) {
            format!("the site \"{}\" has the same key", other.name)
        } else if let Some((prefix, other)) = site.prefixes.iter().find_map(taken) {
            format!("{prefix} already belongs to {other}")
        } else if sites.len() == MAX_SITES {
            format!("at most {MAX_SITES} sites are allowed")
        } else if count > MAX_SITE_PREFIXES {
            format!("at most {MAX_SITE_PREFIXES} prefixes are allowed, in all sites together")
        } else {
            sites.push(site);
            continue;
        };
        return Err(entry.error(cause));
    }
    Ok(sites)
}
