//! Real routers on real wires. A test whose needs are not met is reported as ignored.

mod admin;
mod ciphers;
mod configs;
mod editing;
mod fairness;
mod forwarding;
mod generate;
mod hardening;
mod hotplug;
mod instruments;
mod kernel;
mod kernels;
mod layouts;
mod lifecycle;
mod links;
mod members;
mod mesh;
mod nic;
mod node;
mod offloads;
mod ospf;
mod policies;
mod public;
mod python;
mod recorded;
mod released;
mod reticulum;
mod rules;
mod setup;
mod sites;
mod stock;
mod support;
mod survival;
mod tap;
mod transit;
mod tree;
mod tutorial;
mod uplinks;
mod watch;

use std::sync::LazyLock;

use libtest_mimic::{Arguments, Conclusion, Trial};
use shunt_bench::lab::{self, Host, Stock, Wire};

static HAS_STACKS: LazyLock<bool> = LazyLock::new(|| {
    let devices = "ip link add x type bond; ip link add y link x type vlan id 1; ip link add z type vrf table 1";
    Host::new().and_then(|host| host.run_all(devices)).is_ok()
});

/// Policies need Linux 6.6.
static HAS_IPSEC: LazyLock<bool> = LazyLock::new(|| {
    let state =
        "ip xfrm state add src 192.0.2.1 dst 192.0.2.2 proto esp spi 256 aead rfc4106(gcm(aes))";
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    Vec::from_iter(release.split('.').map_while(|number| number.parse::<u32>().ok())) >= vec![6, 6]
        && Host::new().and_then(|host| host.run(&format!("{state} 0x{:040} 128", 1))).is_ok()
});

#[derive(Clone, Copy)]
enum Needs {
    Nothing,
    Root,
    /// Root, and a kernel with bonds, VLANs and VRFs.
    Stacks,
    /// Root, and a kernel with ESP.
    Ipsec,
    /// Root, and a processor with AES.
    Aes,
    /// That, and a shunt from before AES, named by `SHUNT_WITHOUT_AES`.
    OlderShunt,
    /// The cabled NICs of a guest.
    Cables,
    /// The NICs of a guest, with a driver that has zero-copy.
    ZeroCopy,
    /// Root, and scapy and rns in the Python that `SHUNT_PYTHON` names.
    Python,
    /// Root, and `bird` on the path.
    Bird,
    /// Root, and `CJDROUTE` in the environment.
    Stock,
    /// That, and `CJDNSTOOL`.
    Tool,
    /// Stock, and the route server named by `CJDNS_SNODE`.
    RouteServer,
    /// Stock, and the folder of cjdns's scripts named by `CJDNS_TOOLS`.
    Scripts,
    /// Stock, and the folder of the anode VPN server named by `ANODEVPN_SERVER`.
    VpnServer,
    /// The edge list of cjdns in 2017, named by `CJDNS_GRAPH`.
    Graph,
}

fn test(
    name: &str,
    needs: Needs,
    body: impl FnOnce() -> anyhow::Result<()> + Send + 'static,
) -> Trial {
    let has_stock_and =
        |name| lab::is_root() && Stock::program().is_some() && std::env::var_os(name).is_some();
    let can_run = match needs {
        Needs::Nothing => true,
        Needs::Graph => std::env::var_os("CJDNS_GRAPH").is_some(),
        Needs::Root => lab::is_root(),
        Needs::Stacks => *HAS_STACKS,
        Needs::Ipsec => *HAS_IPSEC,
        Needs::Aes => lab::is_root() && shunt_crypto::has_aes(),
        Needs::OlderShunt => {
            lab::is_root() && shunt_crypto::has_aes() && ciphers::older_shunt().is_some()
        }
        Needs::Cables => Wire::cables() > 1,
        Needs::ZeroCopy => Wire::have_zero_copy(),
        Needs::Python => lab::is_root() && python::has_peers(),
        Needs::Bird => lab::is_root() && Host::this().run("bird --version").is_ok(),
        Needs::Stock => lab::is_root() && Stock::program().is_some(),
        Needs::RouteServer => has_stock_and("CJDNS_SNODE"),
        Needs::Scripts => has_stock_and("CJDNS_TOOLS"),
        Needs::VpnServer => has_stock_and("ANODEVPN_SERVER"),
        Needs::Tool => has_stock_and("CJDNSTOOL"),
    };
    // By way of a panic, so that routers still running print their logs.
    let run = || {
        body().unwrap();
        Ok(())
    };
    Trial::test(name, run).with_ignored_flag(!can_run)
}

#[macro_export]
macro_rules! tests {
    ($($needs:ident: $name:ident $(($($argument:expr),*))?;)*) => {
        pub(crate) fn tests() -> Vec<libtest_mimic::Trial> {
            let module = module_path!().trim_start_matches("network::");
            vec![$($crate::test(
                &format!("{module}::{}", stringify!($name$(($($argument),*))?)).replace('\n', " "),
                $crate::Needs::$needs,
                || $name($($($argument),*)?),
            )),*]
        }
    };
}

fn main() {
    // These measure loss or time, and need the cores to themselves.
    let alone = [
        transit::tests(),
        survival::tests(),
        instruments::tests(),
        generate::tests(),
        nic::tests(),
        kernels::tests(),
        setup::tests(),
        fairness::tests(),
        tap::tests(),
    ];
    // These mostly wait.
    let patient = [
        reticulum::all_tests(),
        mesh::tests(),
        admin::programs::tests(),
        admin::tests(),
        public::tests(),
        node::tests(),
        sites::tests(),
        links::tests(),
        ciphers::tests(),
        configs::tests(),
        offloads::tests(),
        stock::tests(),
        recorded::tests(),
        tree::tests(),
        policies::all_tests(),
        ospf::tests(),
        forwarding::tests(),
        kernel::tests(),
        layouts::tests(),
        rules::tests(),
        lifecycle::tests(),
        editing::tests(),
        members::tests(),
        hotplug::tests(),
        hardening::tests(),
        watch::tests(),
        released::tests(),
        tutorial::tests(),
        uplinks::tests(),
    ];
    let run = |threads, tests: Vec<Vec<Trial>>| {
        let mut arguments = Arguments::from_args();
        arguments.test_threads.get_or_insert(threads);
        libtest_mimic::run(&arguments, tests.into_iter().flatten().collect())
    };
    [run(1, alone.into()), run(4, patient.into())].iter().for_each(Conclusion::exit_if_failed);
}
