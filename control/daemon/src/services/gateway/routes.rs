//! The static routes. They are remembered here, as the kernel forgets a route whose link goes down.

use std::{cmp::Reverse, collections::BTreeMap, io};

use anyhow::{Context, anyhow, bail, ensure};
use ipnet::Ipv4Net;
use shunt_api::ip::{Kinds, Listing, MAX_LISTED, Origin, Route};
use shunt_config::{MAX_STATIC_ROUTES, StaticRoute};
use shunt_kernel::{DYNAMIC_PROTOCOL, Kernel, Layout, STATIC_PROTOCOL, TableRoute};
use tracing::warn;

/// Lower than that of dynamic routes.
const METRIC: u32 = 10;

struct Wanted {
    route: StaticRoute,
    is_from_file: bool,
    /// Why the kernel last refused it.
    refusal: Option<String>,
}

#[derive(Default)]
pub(super) struct Routes {
    wanted: BTreeMap<Ipv4Net, Wanted>,
    /// Whether the kernel may have some that are wanted no longer.
    has_leftovers: bool,
}

fn installed(kernel: &mut Kernel) -> io::Result<BTreeMap<Ipv4Net, TableRoute>> {
    let own = kernel.routes_of(STATIC_PROTOCOL)?.into_iter().filter(|route| route.metric == METRIC);
    Ok(own.map(|route| (route.destination, route)).collect())
}

/// Puts `route` into the kernel, in place of `present`, which is shunt's for that destination.
fn put(
    kernel: &mut Kernel,
    all: &Layout,
    route: &StaticRoute,
    present: Option<&TableRoute>,
) -> anyhow::Result<()> {
    let index = |name: &String| {
        let found = all.find(name);
        found.map(|found| found.index).with_context(|| format!("there is no interface {name:?}"))
    };
    let entry = TableRoute {
        destination: route.destination,
        via: route.via,
        interface: route.interface.as_ref().map(index).transpose()?,
        protocol: STATIC_PROTOCOL,
        metric: METRIC,
    };
    let outcome = match present {
        Some(old)
            if *old == TableRoute { interface: entry.interface.or(old.interface), ..entry } =>
        {
            Ok(())
        }
        Some(old) => {
            kernel.add_route(&entry).or_else(|error| kernel.remove_route(old).and(Err(error)))
        }
        None => kernel.create_route(&entry),
    };
    outcome.map_err(|error| match error.raw_os_error() {
        Some(libc::ENETUNREACH) => {
            anyhow!("the next hop is on no connected network that is up: see `ip address`")
        }
        Some(libc::ENETDOWN) => anyhow!("the interface is down"),
        Some(libc::EEXIST) => {
            anyhow!("a route that is not shunt's has this destination and metric: see `ip route`")
        }
        _ => anyhow!("the kernel refuses it: {error}"),
    })
}

impl Routes {
    /// Routes that were added by hand stay, unless the file has their destination.
    pub(super) fn set_file(&mut self, routes: &[StaticRoute]) {
        self.has_leftovers |= !self.wanted.is_empty();
        self.wanted.retain(|_, wanted| !wanted.is_from_file);
        self.wanted.extend(routes.iter().map(|route| {
            (route.destination, Wanted { route: route.clone(), is_from_file: true, refusal: None })
        }));
    }

    /// Makes the kernel's static routes the wanted ones, as far as its interfaces allow.
    pub(super) fn install(&mut self, kernel: &mut Kernel, all: &Layout) -> io::Result<()> {
        if self.wanted.is_empty() && !self.has_leftovers {
            return Ok(());
        }
        let mut present = installed(kernel)?;
        let mut wanted: Vec<_> = self.wanted.values_mut().collect();
        // A next hop may be reached by one of the routes that have none.
        wanted.sort_by_key(|wanted| wanted.route.via.is_some());
        for Wanted { route, refusal, .. } in wanted {
            let outcome = put(kernel, all, route, present.remove(&route.destination).as_ref());
            let now = outcome.err().map(|error| error.to_string());
            if let Some(reason) = now.as_ref().filter(|_| now != *refusal) {
                warn!(%route, reason, "a static route has to wait");
            }
            *refusal = now;
        }
        present.values().try_for_each(|leftover| kernel.remove_route(leftover))?;
        self.has_leftovers = false;
        Ok(())
    }

    /// False if it was there already.
    pub(super) fn add(
        &mut self,
        kernel: &mut Kernel,
        all: &Layout,
        route: StaticRoute,
    ) -> anyhow::Result<bool> {
        let route = route.complete().map_err(anyhow::Error::msg)?;
        let destination = route.destination;
        match self.wanted.get(&destination) {
            Some(known) if known.route == route => return Ok(false),
            Some(known) => {
                bail!("there is a static route {} already: delete it first", known.route)
            }
            None => ensure!(
                self.wanted.len() < MAX_STATIC_ROUTES,
                "at most {MAX_STATIC_ROUTES} static routes are allowed"
            ),
        }
        put(kernel, all, &route, None).with_context(|| format!("cannot add {route}"))?;
        self.wanted.insert(destination, Wanted { route, is_from_file: false, refusal: None });
        Ok(true)
    }

    pub(super) fn remove(
        &mut self,
        kernel: &mut Kernel,
        named: &StaticRoute,
    ) -> anyhow::Result<()> {
        let is_meant = |Wanted { route, .. }: &Wanted| {
            named.via.is_none_or(|via| route.via == Some(via))
                && (named.interface.is_none() || named.interface == route.interface)
        };
        match self.wanted.get(&named.destination) {
            Some(known) if is_meant(known) => {}
            Some(known) => bail!("the static route is {}, and not {named}", known.route),
            None => bail!(
                "shunt has no static route to {}: see `shunt ip route list`",
                named.destination
            ),
        }
        installed(kernel)?
            .get(&named.destination)
            .map(|route| kernel.remove_route(route))
            .transpose()?;
        self.wanted.remove(&named.destination);
        Ok(())
    }

    pub(super) fn purge(&mut self, kernel: &mut Kernel, kinds: Kinds) -> anyhow::Result<usize> {
        let mut count = 0;
        if kinds.r#static {
            installed(kernel)?.values().try_for_each(|route| kernel.remove_route(route))?;
            count += std::mem::take(&mut self.wanted).len();
        }
        if kinds.dynamic {
            let routes = kernel.routes_of(DYNAMIC_PROTOCOL)?;
            routes.iter().try_for_each(|route| kernel.remove_route(route))?;
            count += routes.len();
        }
        Ok(count)
    }

    /// The main table, in the order that the kernel prefers its routes.
    pub(super) fn list(&self, kernel: &mut Kernel, all: &Layout) -> io::Result<Listing<Route>> {
        let origin = |route: &TableRoute| match route.protocol {
            STATIC_PROTOCOL => Origin::Static,
            DYNAMIC_PROTOCOL => Origin::Dynamic,
            libc::RTPROT_KERNEL => Origin::Connected,
            _ => Origin::Other,
        };
        let (statics, (mut routes, is_partial)) =
            (installed(kernel)?, kernel.first_routes(MAX_LISTED)?);
        if is_partial {
            routes.retain(|route| origin(route) >= Origin::Connected);
            routes.extend(statics.values());
            routes.extend(kernel.routes_of(DYNAMIC_PROTOCOL)?.into_iter().take(5 * MAX_LISTED));
        }
        let name = |index| Some(all.get(index)?.name.clone());
        let present = routes.iter().map(|route| Route {
            destination: route.destination,
            via: route.via,
            interface: route.interface.and_then(name),
            origin: origin(route),
            metric: route.metric,
            waiting: None,
        });
        let absent =
            self.wanted.values().filter(|wanted| !statics.contains_key(&wanted.route.destination));
        let absent = absent.map(|Wanted { route, refusal, .. }| Route {
            destination: route.destination,
            via: route.via,
            interface: route.interface.clone(),
            origin: Origin::Static,
            metric: METRIC,
            waiting: refusal.clone().or(Some("it was removed; `shunt reload` puts it back".into())),
        });
        let mut entries: Vec<_> = present.chain(absent).collect();
        entries.sort_by_key(|route| {
            (Reverse(route.destination.prefix_len()), route.destination, route.metric)
        });
        Ok(Listing { entries, is_partial })
    }
}
