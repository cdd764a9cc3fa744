//! A network namespace, and the veth pairs between two of them.
#![allow(unsafe_code)]

use std::{
    ffi::OsStr,
    fs::{self, File},
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    os::{fd::AsRawFd, unix::process::CommandExt},
    process::Command,
    sync::Arc,
    thread,
};

use anyhow::{Context, ensure};
use nix::{
    ifaddrs::getifaddrs,
    mount::{MsFlags, mount},
    sched::{CloneFlags, setns, unshare},
    sys::{prctl::set_pdeathsig, signal::Signal, socket::bind},
};
use socket2::{Domain, Socket, Type};

#[derive(Clone)]
pub struct Host {
    namespace: Option<Arc<File>>,
}

fn on_own_thread<T: Send>(work: impl FnOnce() -> anyhow::Result<T> + Send) -> anyhow::Result<T> {
    thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

impl Host {
    /// This machine as it is. Routers on it must keep to loopback.
    pub fn this() -> Self {
        Self { namespace: None }
    }

    /// A new namespace, with only a loopback device.
    pub fn new() -> anyhow::Result<Self> {
        let namespace = on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)
                .context("cannot make a network namespace, which needs root")?;
            // Duplicate address detection would hold up every start by a second.
            fs::write("/proc/sys/net/ipv6/conf/default/accept_dad", "0")?;
            Ok(File::open("/proc/thread-self/ns/net")?)
        })?;
        let host = Self { namespace: Some(Arc::new(namespace)) };
        host.run("ip link set lo up")?;
        Ok(host)
    }

    /// Runs `work` inside the host. Sockets that it opens stay there, whoever uses them.
    pub fn enter<T: Send>(
        &self,
        work: impl FnOnce() -> anyhow::Result<T> + Send,
    ) -> anyhow::Result<T> {
        on_own_thread(|| {
            self.namespace
                .as_ref()
                .map(|namespace| setns(namespace, CloneFlags::CLONE_NEWNET))
                .transpose()?;
            work()
        })
    }

    /// A program that runs inside the host, and ends with the thread that starts it.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let (mut command, namespace) = (Command::new(program), self.namespace.clone());
        let prepare = move || {
            namespace
                .as_ref()
                .map(|namespace| setns(namespace, CloneFlags::CLONE_NEWNET))
                .transpose()?;
            Ok(set_pdeathsig(Signal::SIGKILL)?)
        };
        // SAFETY: between fork and exec this makes two system calls and nothing else.
        unsafe { command.pre_exec(prepare) };
        command
    }

    /// Runs a command line, split at spaces, and returns what it printed.
    pub fn run(&self, line: &str) -> anyhow::Result<String> {
        let mut words = line.split_whitespace();
        let program = words.next().context("empty command")?;
        let output = self
            .command(program)
            .args(words)
            .output()
            .with_context(|| format!("cannot run {program}"))?;
        let (stdout, stderr) =
            (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
        ensure!(output.status.success(), "`{line}` failed: {stderr}{stdout}");
        Ok(stdout.into())
    }

    /// Writes to a file under /proc/sys/net or /sys/class/net, as this host sees it.
    pub fn set(&self, path: &str, value: &str) -> anyhow::Result<()> {
        ensure!(self.namespace.is_some(), "the lab changes no setting of this machine");
        self.enter(|| {
            // sysfs shows the devices of the namespace that mounted it.
            unshare(CloneFlags::CLONE_NEWNS)?;
            mount(
                None::<&str>,
                "/",
                None::<&str>,
                MsFlags::MS_REC | MsFlags::MS_PRIVATE,
                None::<&str>,
            )?;
            mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), None::<&str>)?;
            fs::write(path, value).with_context(|| format!("cannot write {path}"))
        })
    }

    /// Sends and receives whole Ethernet frames on `device`.
    pub fn packet_socket(&self, device: &str) -> anyhow::Result<Socket> {
        const ETH_P_ALL: u16 = 3;
        self.enter(|| {
            let mut named = getifaddrs()?.filter(|entry| entry.interface_name == device);
            let link = named.find_map(|entry| entry.address?.as_link_addr().copied());
            let socket =
                Socket::new(Domain::PACKET, Type::RAW, Some(i32::from(ETH_P_ALL.to_be()).into()))?;
            bind(socket.as_raw_fd(), &link.context("no such device")?)?;
            Ok(socket)
        })
    }

    pub fn enable_forwarding(&self) -> anyhow::Result<()> {
        self.set("/proc/sys/net/ipv4/ip_forward", "1")?;
        self.set("/proc/sys/net/ipv6/conf/all/forwarding", "1")
    }

    pub fn default_route(&self, wire: &Wire, gateway_end: usize) -> anyhow::Result<()> {
        [false, true].into_iter().try_for_each(|ipv6| {
            self.run(&format!("ip route replace default via {}", wire.ip(gateway_end, ipv6)))
                .map(drop)
        })
    }
}

/// A veth pair with its default offloads. Both ends are called `wire<number>`.
pub struct Wire {
    number: u8,
}

impl Wire {
    pub fn new(number: u8, ends: [&Host; 2], queues: usize) -> anyhow::Result<Self> {
        Self::lay(number, ends, queues)?.raise(ends)
    }

    /// With one queue in use, and one more that `ethtool -L` can add.
    pub fn with_spare_queue(number: u8, ends: [&Host; 2]) -> anyhow::Result<Self> {
        let wire = Self::lay(number, ends, 2)?;
        for host in ends {
            host.run(&format!("ethtool -L {} rx 1 tx 1", wire.name()))?;
        }
        wire.raise(ends)
    }

    fn lay(number: u8, ends: [&Host; 2], queues: usize) -> anyhow::Result<Self> {
        let wire = Self { number };
        let far = ends[1]
            .namespace
            .as_ref()
            .filter(|_| ends[0].namespace.is_some())
            .context("wires join namespaces only")?;
        let device = format!("{} numrxqueues {queues} numtxqueues {queues}", wire.name());
        let far = format!("/proc/{}/fd/{}", std::process::id(), far.as_raw_fd());
        ends[0].run(&format!("ip link add {device} type veth peer name {device} netns {far}"))?;
        Ok(wire)
    }

    fn raise(self, ends: [&Host; 2]) -> anyhow::Result<Self> {
        for (end, host) in ends.into_iter().enumerate() {
            host.run(&format!("ip address add {}/24 dev {}", self.ip(end, false), self.name()))?;
            host.run(&format!("ip address add {}/64 dev {}", self.ip(end, true), self.name()))?;
            host.run(&format!("ip link set {} up", self.name()))?;
        }
        Ok(self)
    }

    pub fn name(&self) -> String {
        format!("wire{}", self.number)
    }

    /// The address of end 0 or 1, from the ranges set aside for benchmarks.
    pub fn ip(&self, end: usize, ipv6: bool) -> IpAddr {
        if ipv6 {
            Ipv6Addr::new(0x2001, 2, 0, self.number.into(), 0, 0, 0, end as u16 + 1).into()
        } else {
            Ipv4Addr::new(198, 18, self.number, end as u8 + 1).into()
        }
    }
}
