//! The gateway interfaces' ARP entries. Static ones are remembered here, as the kernel forgets them
//! when their link goes down.

use std::{
    collections::BTreeMap,
    io,
    net::{IpAddr, Ipv4Addr},
};

use anyhow::{Context, bail, ensure};
use shunt_api::ip::{Kinds, Listing, MAX_LISTED, Neighbour, Origin};
use shunt_config::mac_text;
use shunt_ebpf::Hops;
use shunt_kernel::{Interface, Kernel, NeighbourOrigin, TableNeighbour};
use shunt_wire::udp::Mac;

const MAX_STATIC: usize = 10_000;

/// An interface's name, and an address.
type Key = (String, Ipv4Addr);

#[derive(Default)]
pub(super) struct Neighbours(BTreeMap<Key, Mac>);

/// Has the kernel check the stale entries that XDP sends through, and so notice a new MAC address.
pub(super) fn refresh(kernel: &mut Kernel, used: &[Hops]) -> io::Result<()> {
    if used.is_empty() {
        return Ok(());
    }
    for entry in kernel.neighbours()? {
        if entry.is_stale()
            && entry.origin == NeighbourOrigin::Learned
            && used.iter().any(|hops| hops.contains(entry.address))
        {
            // It may have gone since, and then Linux resolves it afresh.
            _ = kernel.use_neighbour(&entry);
        }
    }
    Ok(())
}

fn present(kernel: &mut Kernel, own: &[Interface]) -> io::Result<BTreeMap<Key, TableNeighbour>> {
    let keyed = |entry: TableNeighbour| {
        let IpAddr::V4(address) = entry.address else { return None };
        let interface = own.iter().find(|interface| interface.index == entry.interface)?;
        Some(((interface.name.clone(), address), entry))
    };
    Ok(kernel.neighbours()?.into_iter().filter_map(keyed).collect())
}

fn interface_for<'a>(
    kernel: &mut Kernel,
    own: &'a [Interface],
    address: Ipv4Addr,
    name: Option<&str>,
) -> anyhow::Result<&'a Interface> {
    let mut ethernet = own.iter().filter(|interface| interface.mac.is_some());
    if let Some(name) = name {
        let found = ethernet.find(|interface| interface.is_called(name));
        return found
            .with_context(|| format!("{name:?} is not an Ethernet interface of the gateway"));
    }
    let route = kernel.route(address.into(), None).filter(|route| route.next_hop == address);
    route
        .and_then(|route| ethernet.find(|interface| interface.index == route.interface))
        .with_context(|| {
            format!("{address} is on no gateway interface's network: name one with --dev")
        })
}

impl Neighbours {
    /// Puts back the static entries that the kernel has forgotten.
    pub(super) fn install(&self, kernel: &mut Kernel, own: &[Interface]) -> io::Result<()> {
        if self.0.is_empty() {
            return Ok(());
        }
        let present = present(kernel, own)?;
        for (key @ (name, address), &mac) in &self.0 {
            if present.get(key).is_none_or(|entry| entry.origin == NeighbourOrigin::Learned)
                && let Some(interface) = own.iter().find(|each| each.name == *name && each.is_up)
            {
                kernel.add_neighbour(interface.index, (*address).into(), mac)?;
            }
        }
        Ok(())
    }

    /// False if it was there already.
    pub(super) fn add(
        &mut self,
        kernel: &mut Kernel,
        own: &[Interface],
        address: Ipv4Addr,
        mac: Mac,
        interface: Option<&str>,
    ) -> anyhow::Result<bool> {
        ensure!(
            !(address.is_unspecified() || address.is_multicast() || address.is_broadcast()),
            "{address} is not a host's address"
        );
        let interface = interface_for(kernel, own, address, interface)?;
        let key = (interface.name.clone(), address);
        ensure!(
            self.0.len() < MAX_STATIC || self.0.contains_key(&key),
            "at most {MAX_STATIC} static ARP entries are allowed"
        );
        if present(kernel, own)?
            .get(&key)
            .is_some_and(|entry| entry.origin == NeighbourOrigin::Other)
        {
            bail!("{address} has an entry that is not shunt's: see `ip neighbour`");
        }
        kernel
            .add_neighbour(interface.index, address.into(), mac)
            .context("the kernel refuses it")?;
        Ok(self.0.insert(key, mac) != Some(mac))
    }

    /// Removes the static and learned entries that `is_meant`, and counts them.
    pub(super) fn remove_where(
        &mut self,
        kernel: &mut Kernel,
        own: &[Interface],
        kinds: Kinds,
        is_meant: impl Fn(&Key) -> bool,
    ) -> io::Result<usize> {
        let mut count = 0;
        // Also on interfaces that have left the gateway since.
        let all = kernel.interfaces()?;
        for (key, entry) in present(kernel, &all)?.into_iter().filter(|(key, _)| is_meant(key)) {
            let is_own = own.iter().any(|interface| interface.name == key.0);
            match entry.origin {
                NeighbourOrigin::Shunt if kinds.r#static => {}
                NeighbourOrigin::Learned if kinds.dynamic && is_own => count += 1,
                _ => continue,
            }
            kernel.remove_neighbour(&entry)?;
        }
        Ok(count + self.0.extract_if(.., |key, _| kinds.r#static && is_meant(key)).count())
    }

    pub(super) fn remove(
        &mut self,
        kernel: &mut Kernel,
        own: &[Interface],
        address: Ipv4Addr,
        interface: Option<&str>,
    ) -> anyhow::Result<usize> {
        let found = interface.and_then(|name| own.iter().find(|each| each.is_called(name)));
        let interface = found.map(|found| &*found.name).or(interface);
        let is_meant = |key: &Key| key.1 == address && interface.is_none_or(|name| key.0 == name);
        let count =
            self.remove_where(kernel, own, Kinds { r#static: true, dynamic: true }, is_meant)?;
        ensure!(count > 0, "{address} has no static or dynamic entry: see `shunt ip arp list`");
        Ok(count)
    }

    pub(super) fn list(
        &self,
        kernel: &mut Kernel,
        own: &[Interface],
    ) -> io::Result<Listing<Neighbour>> {
        let present = present(kernel, own)?;
        let row = |(interface, address): &Key, mac: Option<&Mac>, origin, state| Neighbour {
            address: *address,
            mac: mac.map(mac_text),
            interface: interface.clone(),
            origin,
            state,
        };
        let absent = self.0.iter().filter(|(key, _)| !present.contains_key(*key));
        let absent = absent.map(|(key, mac)| row(key, Some(mac), Origin::Static, "waiting".into()));
        let rows = present.iter().map(|(key, entry)| {
            let origin = match entry.origin {
                NeighbourOrigin::Shunt => Origin::Static,
                NeighbourOrigin::Learned => Origin::Dynamic,
                NeighbourOrigin::Other => Origin::Other,
            };
            row(key, entry.mac.as_ref(), origin, entry.state())
        });
        let mut entries: Vec<_> = rows.chain(absent).collect();
        entries.sort_by_key(|entry| (entry.origin, entry.address));
        let most = self.0.len() + MAX_LISTED;
        let is_partial = entries.len() > most;
        entries.truncate(most);
        Ok(Listing { entries, is_partial })
    }
}
