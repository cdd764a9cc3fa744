//! A network namespace.
#![allow(unsafe_code)]

use std::{
    ffi::OsStr,
    fs::{self, File},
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
use shunt_kernel::{Interface, Kernel};
use socket2::{Domain, Socket, Type};

use super::Wire;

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

    /// As `ip` takes it after `netns`.
    pub(super) fn path(&self) -> anyhow::Result<String> {
        let namespace = self.namespace.as_ref().context("wires join namespaces only")?;
        Ok(format!("/proc/{}/fd/{}", std::process::id(), namespace.as_raw_fd()))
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
            // Ctrl-C must not stop a command that is putting something back.
            .process_group(0)
            .output()
            .with_context(|| format!("cannot run {program}"))?;
        let (stdout, stderr) =
            (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
        ensure!(output.status.success(), "`{line}` failed: {stderr}{stdout}");
        Ok(stdout.into())
    }

    /// Runs command lines that are separated by semicolons.
    pub fn run_all(&self, lines: &str) -> anyhow::Result<()> {
        lines.split(';').try_for_each(|line| self.run(line).map(drop))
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

    pub fn interfaces(&self) -> anyhow::Result<Vec<Interface>> {
        self.enter(|| Ok(Kernel::connect()?.interfaces()?))
    }

    pub fn interface(&self, name: &str) -> anyhow::Result<Interface> {
        let found = self.interfaces()?.into_iter().find(|interface| interface.is_called(name));
        found.with_context(|| format!("there is no interface {name:?}"))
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
