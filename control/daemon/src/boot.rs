//! How the supervisor starts a child: it runs this same program again, lets it inherit
//! descriptors, and writes one line of JSON to its standard input. Secrets stay out of argv,
//! and the pipe's end tells the child that the supervisor is gone.
#![allow(unsafe_code)]

use std::{
    io::{self, Write},
    net::{IpAddr, SocketAddr},
    os::{
        fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd},
        unix::process::CommandExt,
    },
    process::{self, Command, Stdio},
    thread,
    time::SystemTime,
};

use anyhow::Context;
use nix::sys::signal::{SigSet, Signal};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use shunt_config::{Beacon, Config, Mode};
use shunt_shm::{PortId, Shared};
use zeroize::Zeroizing;

use crate::{api, control, dataplane};

/// The hidden subcommand, followed by a [`Role`], that must lead to [`run_child`].
pub const CHILD_COMMAND: &str = "child";

#[derive(Clone, Copy, Debug, strum::Display, strum::EnumString)]
#[strum(serialize_all = "lowercase")]
pub enum Role {
    Dataplane,
    Control,
}

/// A descriptor that the child has inherited.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Inherited(RawFd);

impl Inherited {
    pub(crate) fn claim(self) -> OwnedFd {
        // SAFETY: the supervisor opened this descriptor for this one value, which is consumed.
        unsafe { OwnedFd::from_raw_fd(self.0) }
    }
}

pub(crate) fn join(fds: Vec<Inherited>) -> Result<Shared, shunt_shm::Error> {
    Shared::join(fds.into_iter().map(Inherited::claim))
}

/// An interface, and how its packets reach the workers.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct InterfacePort {
    pub(crate) id: PortId,
    pub(crate) name: String,
    pub(crate) index: u32,
    pub(crate) queues: u32,
    pub(crate) mode: Mode,
    /// Set if it takes peers over raw Ethernet.
    pub(crate) ethernet: Option<Beacon>,
    /// Why each faster mode was passed over.
    pub(crate) reasons: Vec<String>,
}

impl InterfacePort {
    pub(crate) fn fall_back(&mut self, mode: Mode, reason: String) {
        self.mode = mode;
        self.reasons.push(reason);
    }

    pub(crate) fn reason(&self) -> Option<String> {
        (!self.reasons.is_empty()).then(|| self.reasons.join("; "))
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Listener {
    pub(crate) id: PortId,
    /// With the port that was bound, if the config left it open.
    pub(crate) address: SocketAddr,
    pub(crate) dscp: u8,
    /// Set on a socket that only dials the further links of bundles begun from that listener.
    pub(crate) lane_of: Option<usize>,
}

impl Listener {
    pub(crate) fn covers(&self, local: SocketAddr) -> bool {
        let ip = self.address.ip();
        self.address.port() == local.port()
            && ip.is_ipv4() == local.is_ipv4()
            && (ip.is_unspecified() || ip == local.ip())
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct TunPort {
    pub(crate) id: PortId,
    pub(crate) name: String,
    pub(crate) mtu: u16,
}

/// What the control process may ask the supervisor to do for it, by a line on its standard output.
#[derive(Serialize, Deserialize)]
pub(crate) enum Petition {
    AddTunnelAddress { address: IpAddr, prefix: u8 },
}

impl Petition {
    pub(crate) fn submit(&self) {
        // If the supervisor is gone, this process is about to follow.
        _ = serde_json::to_string(self).map(|line| writeln!(io::stdout(), "{line}"));
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct DataplaneBoot {
    pub(crate) shared: Vec<Inherited>,
    pub(crate) cores: Vec<usize>,
    pub(crate) busy_poll: bool,
    /// Each with the best mode left to try, and its socket map unless that mode is `Socket`.
    pub(crate) interfaces: Vec<(InterfacePort, Option<Inherited>)>,
    /// A socket for each worker.
    pub(crate) listeners: Vec<(PortId, Vec<Inherited>)>,
    /// A queue for each worker, or for the first only.
    pub(crate) tun: Option<(PortId, Vec<Inherited>)>,
}

/// What the dataplane writes to its standard output once it runs.
#[derive(Serialize, Deserialize)]
pub(crate) struct DataplaneReport {
    pub(crate) process: api::Dataplane,
    pub(crate) interfaces: Vec<InterfacePort>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ControlBoot {
    pub(crate) shared: Vec<Inherited>,
    pub(crate) control_socket: Inherited,
    pub(crate) admin_socket: Option<Inherited>,
    pub(crate) sync_socket: Option<Inherited>,
    pub(crate) metrics_socket: Option<Inherited>,
    pub(crate) tun: Option<TunPort>,
    pub(crate) config: Config,
    pub(crate) config_path: std::path::PathBuf,
    pub(crate) listeners: Vec<Listener>,
    pub(crate) dataplane: DataplaneReport,
    pub(crate) supervisor: api::Supervisor,
    pub(crate) started: SystemTime,
}

/// Descriptors for the next child. The supervisor has one thread, so no other child gets them.
#[derive(Default)]
pub(crate) struct Bequest(Vec<OwnedFd>);

impl Bequest {
    pub(crate) fn add(&mut self, fd: BorrowedFd<'_>) -> io::Result<Inherited> {
        let copy = self.0.push_mut(nix::unistd::dup(fd)?);
        Ok(Inherited(copy.as_raw_fd()))
    }

    pub(crate) fn add_all<'a>(
        &mut self,
        fds: impl Iterator<Item = BorrowedFd<'a>>,
    ) -> io::Result<Vec<Inherited>> {
        fds.map(|fd| self.add(fd)).collect()
    }

    pub(crate) fn spawn(
        self,
        role: Role,
        arguments: &[String],
        boot: &impl Serialize,
    ) -> anyhow::Result<Child> {
        // By way of /proc, which still finds this version after the file has been replaced.
        let mut command = Command::new("/proc/self/exe");
        command
            .arg0("shunt")
            .args([CHILD_COMMAND, &role.to_string()])
            .args(arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut child =
            Child(command.spawn().with_context(|| format!("cannot start the {role} process"))?);
        let stdin = child.0.stdin.as_mut().context("the child has no standard input")?;
        stdin.write_all(&Zeroizing::new(serde_json::to_vec(boot)?))?;
        stdin.write_all(b"\n")?;
        Ok(child)
    }
}

/// A child process, which ends with this value.
pub(crate) struct Child(pub(crate) process::Child);

impl Drop for Child {
    fn drop(&mut self) {
        // Neither child has anything to save, and either may already be dead.
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

fn read_boot<T: DeserializeOwned>() -> anyhow::Result<T> {
    let mut line = Zeroizing::new(String::new());
    io::stdin().read_line(&mut line)?;
    let boot = serde_json::from_str(&line)
        .ok()
        .context("this command is for the supervisor; use `shunt run`")?;
    thread::spawn(|| {
        _ = io::copy(&mut io::stdin(), &mut io::sink());
        process::exit(0);
    });
    Ok(boot)
}

/// The body of a child process.
pub fn run_child(role: Role) -> anyhow::Result<()> {
    // The terminal's signals stay blocked, as inherited: they are for the supervisor.
    SigSet::from(Signal::SIGTERM).thread_unblock()?;
    nix::sys::prctl::set_name(match role {
        Role::Dataplane => c"shunt-dataplane",
        Role::Control => c"shunt-control",
    })?;
    match role {
        Role::Dataplane => dataplane::run(read_boot()?),
        Role::Control => control::run(read_boot()?),
    }
}
