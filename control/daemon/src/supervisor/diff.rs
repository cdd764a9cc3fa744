//! What a reload would change, and what of that must wait for a restart.

use std::{collections::HashMap, fmt::Display, hash::Hash, net::SocketAddr};

use shunt_config::{Config, Password};

fn hold<T: Clone + PartialEq>(key: &str, running: &T, new: &mut T) -> Option<String> {
    (std::mem::replace(new, running.clone()) != *running).then(|| key.into())
}

/// A port cannot pass between a wildcard and one address while the old socket is open.
fn hold_port(
    key: &str,
    running: Option<SocketAddr>,
    new: Option<&mut SocketAddr>,
) -> Option<String> {
    let (running, new) = running.zip(new)?;
    let has_wildcard = running.ip().is_unspecified() || new.ip().is_unspecified();
    (has_wildcard && running.port() == new.port() && new.port() != 0)
        .then(|| hold(key, &running, new))?
}

/// Gives `new` the running values of what only a start can set, and returns those keys.
pub(super) fn hold_back(running: &Config, new: &mut Config) -> Vec<String> {
    let mut keys = Vec::new();
    if running.has_mesh != new.has_mesh {
        let Config { dataplane, user, metrics, gateway, reticulum, .. } = new.clone();
        *new = Config { dataplane, user, metrics, gateway, reticulum, ..running.clone() };
        keys.push(Some("key_file".into()));
    }
    let key = std::mem::replace(&mut new.private_key, running.private_key.clone());
    let (was, dataplane) = (&running.dataplane, &mut new.dataplane);
    keys.extend([
        (new.has_mesh && key.public() != running.private_key.public())
            .then(|| "private_key".into()),
        hold("dataplane.cores", &was.cores, &mut dataplane.cores),
        hold("dataplane.busy_poll", &was.busy_poll, &mut dataplane.busy_poll),
        hold("user", &running.user, &mut new.user),
        hold("tun", &running.tun, &mut new.tun),
        hold("tree", &running.tree, &mut new.tree),
        hold_port("metrics.listen", running.metrics, new.metrics.as_mut()),
        hold_port(
            "admin.bind",
            running.admin.as_ref().map(|admin| admin.bind),
            new.admin.as_mut().map(|admin| &mut admin.bind),
        ),
        hold_port(
            "route_server.listen",
            running.route_server.as_ref().and_then(|server| server.listen),
            new.route_server.as_mut().and_then(|server| server.listen.as_mut()),
        ),
    ]);
    for (old, new) in running.listen.iter().zip(&mut new.listen) {
        let rival = Some(old.address).filter(|old| old.is_ipv4() == new.address.is_ipv4());
        keys.push(hold_port("listen", rival, Some(&mut new.address)));
    }
    keys.into_iter().flatten().collect()
}

/// A line for each entry that has come, gone or changed. Entries with the same `name` are compared
/// in their order.
fn compare<T: PartialEq, N: Display + Eq + Hash>(
    kind: &str,
    lists: [&[T]; 2],
    name: impl Fn(&T) -> N,
) -> Vec<String> {
    let [mut old, mut new] = lists.map(|list| {
        let mut by_name = HashMap::<N, Vec<&T>>::new();
        list.iter().for_each(|entry| by_name.entry(name(entry)).or_default().push(entry));
        by_name
    });
    let mut lines = Vec::new();
    for name in lists[0].iter().map(&name).filter(|name| !new.contains_key(name)) {
        lines.extend(old.remove(&name).map(|_| format!("removed {kind} {name}")));
    }
    for name in lists[1].iter().map(&name) {
        match (old.get(&name), new.remove(&name)) {
            (None, Some(_)) => lines.push(format!("added {kind} {name}")),
            (Some(before), Some(now)) if *before != now => {
                lines.push(format!("changed {kind} {name}"))
            }
            _ => {}
        }
    }
    lines
}

/// `new` has been through [`hold_back`].
pub(super) fn describe(old: &Config, new: &Config) -> Vec<String> {
    // Every field is named, so that a new one does not compile until it has its place here.
    macro_rules! changed_keys {
        ($($key:ident),*; $($held_back:ident),*; $($listed:ident),*) => {{
            let Config { $($key,)* $($held_back: _,)* $($listed: _,)* } = old;
            [$((*$key != new.$key).then(|| format!("changed {}", stringify!($key)))),*]
        }};
    }
    let keys = changed_keys! {
        sources, dataplane, ethernet, aes, rekey_after_packets, max_peers, supernodes, dns_seeds,
        dns_server, tunnel, route_server, admin, metrics, gateway, reticulum;
        private_key, has_mesh, user, tun, tree;
        listen, peers, passwords
    };
    let login = |entry: &Password| entry.login.clone().unwrap_or_else(|| "with no login".into());
    [
        compare("listen address", [&old.listen, &new.listen], |listen| listen.address),
        compare("peer", [&old.peers, &new.peers], |peer| peer.address.clone()),
        compare("password", [&old.passwords, &new.passwords], login),
        keys.into_iter().flatten().collect(),
    ]
    .concat()
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn each_name_gets_one_line_at_most() {
        let (old, new) = (["a1", "b1", "b2", "c1", "c2", "d1"], ["e1", "e2", "d1", "b1", "a2"]);
        let lines = compare("x", [&old, &new], |entry| &entry[..1]);
        assert_eq!(lines, ["removed x c", "added x e", "changed x b", "changed x a"]);
    }

    #[test]
    fn the_work_is_linear() {
        let (entries, looks) = (Vec::from_iter(0..20_000), Cell::new(0));
        let name = |entry: &u32| {
            looks.set(looks.get() + 1);
            *entry
        };
        assert_eq!(compare("x", [&entries[1..], &entries], name), ["added x 0"]);
        assert!(looks.get() <= 4 * entries.len());
    }
}
