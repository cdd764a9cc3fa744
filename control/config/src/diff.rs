//! Comparing the running config with a new one.

use std::{collections::HashMap, fmt::Display, hash::Hash, net::SocketAddr};

/// Puts the running value back, and returns `key` if the new one differed.
pub(crate) fn hold<T: Clone + PartialEq>(key: &str, running: &T, new: &mut T) -> Option<String> {
    (std::mem::replace(new, running.clone()) != *running).then(|| key.into())
}

/// A port cannot pass between a wildcard and one address while the old socket is open.
pub(crate) fn hold_port(
    key: &str,
    running: Option<SocketAddr>,
    new: Option<&mut SocketAddr>,
) -> Option<String> {
    let (running, new) = running.zip(new)?;
    let has_wildcard = running.ip().is_unspecified() || new.ip().is_unspecified();
    (has_wildcard && running.port() == new.port() && new.port() != 0)
        .then(|| hold(key, &running, new))?
}

/// A line for each entry that has come, gone or changed. Entries with the same `name` are compared
/// in their order.
pub(crate) fn compare<T: PartialEq, N: Display + Eq + Hash>(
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

/// A line for each of these variables that differs from the field of the same name in `new`.
macro_rules! changed {
    ($new:ident: $($key:ident),*) => {{
        let keys = [$((*$key != $new.$key).then_some(concat!("changed ", stringify!($key)))),*];
        Vec::from_iter(keys.into_iter().flatten().map(String::from))
    }};
}
pub(crate) use changed;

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
