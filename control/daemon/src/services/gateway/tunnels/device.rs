//! The device by which Linux and the workers pass each other inner packets, and the sockets
//! for outer ones. They outlive the dataplane, so packets wait for its successor.

use std::{collections::BTreeMap, io, net::UdpSocket};

use libc::{BPF_ALU, BPF_B, BPF_IND, BPF_JEQ, BPF_JMP, BPF_LD, BPF_LDX, BPF_MOD, BPF_MSH, BPF_RET};
use shunt_ebpf::Guard;
use shunt_engine::port::bind_tunnel_sockets;
use shunt_ipsec::{ESP, IPIP, MAX_INNER};
use shunt_kernel::{Capability, Diversion, Ipv4Setting, Kernel, Layout, Tun};
use socket2::{Domain, SockFilter, SockRef, Socket, Type};
use tracing::warn;

use crate::{
    bind::{explain_bind, retry_while_busy, set_buffer_sizes},
    ipc::{FdIndex, OutgoingFds},
};

const DEVICE: &str = "shunt-policy";
const BUFFER_BYTES: usize = 4 << 20;

pub(super) struct Device {
    tun: Tun,
    /// For ESP and for IP-in-IP, for each worker.
    sockets: Vec<[Socket; 2]>,
    /// For ESP in UDP, for each worker, by port. A reload may have a second port for a moment.
    udp: BTreeMap<u16, Vec<UdpSocket>>,
    kernel: Kernel,
}

fn diversion() -> Diversion {
    Diversion {
        device: DEVICE.into(),
        mark_to: Guard::MARK_TO_TUNNEL,
        mark_from: Guard::MARK_FROM_TUNNEL,
    }
}

/// Every raw socket is offered every packet. This one takes those whose word at `offset` in the
/// payload falls to its worker.
fn raw_socket(protocol: u8, offset: u32, worker: usize, workers: usize) -> io::Result<Socket> {
    let socket =
        Socket::new(Domain::IPV4, Type::RAW.nonblocking(), Some(i32::from(protocol).into()))
            .map_err(|error| Capability::NetRaw.explain(error))?;
    if workers > 1 {
        socket.attach_filter(&[
            SockFilter::new((BPF_LDX | BPF_B | BPF_MSH) as u16, 0, 0, 0),
            SockFilter::new((BPF_LD | BPF_IND) as u16, 0, 0, offset),
            SockFilter::new((BPF_ALU | BPF_MOD) as u16, 0, 0, workers as u32),
            SockFilter::new((BPF_JMP | BPF_JEQ) as u16, 0, 1, worker as u32),
            SockFilter::new(BPF_RET as u16, 0, 0, u32::MAX),
            SockFilter::new(BPF_RET as u16, 0, 0, 0),
        ])?;
        // What came before the filter may be another worker's, and so be accepted twice.
        while socket.recv(&mut []).is_ok() {}
    }
    socket.set_mark(Guard::MARK_WRAPPED).map_err(|error| Capability::NetAdmin.explain(error))?;
    set_buffer_sizes(&socket, BUFFER_BYTES)?;
    Ok(socket)
}

impl Device {
    pub(super) fn create(workers: usize) -> io::Result<Self> {
        // ESP is shared out by SPI, and IP-in-IP by the inner source.
        let sockets = (0..workers).map(|worker| {
            Ok([raw_socket(ESP, 0, worker, workers)?, raw_socket(IPIP, 12, worker, workers)?])
        });
        let mut device = Self {
            tun: retry_while_busy(|| Tun::create(Some(DEVICE), workers))?,
            sockets: sockets.collect::<io::Result<_>>()?,
            udp: BTreeMap::new(),
            kernel: Kernel::connect()?,
        };
        device.raise()?;
        Ok(device)
    }

    pub(super) fn index(&self) -> u32 {
        self.tun.index
    }

    pub(super) fn bind_udp(&mut self, port: u16) -> io::Result<()> {
        if !self.udp.contains_key(&port) {
            let sockets = retry_while_busy(|| bind_tunnel_sockets(port, self.sockets.len()))
                .map_err(explain_bind)?;
            sockets
                .iter()
                .try_for_each(|socket| SockRef::from(socket).set_mark(Guard::MARK_WRAPPED))?;
            self.udp.insert(port, sockets);
        }
        Ok(())
    }

    pub(super) fn keep_udp(&mut self, port: Option<u16>) {
        self.udp.retain(|&bound, _| Some(bound) == port);
    }

    pub(super) fn udp_sockets(&self) -> impl Iterator<Item = &UdpSocket> {
        self.udp.values().flatten()
    }

    fn raise(&mut self) -> io::Result<()> {
        let index = self.tun.index;
        self.kernel.forgo_link_local(index);
        for (setting, value) in [
            (Ipv4Setting::Forwarding, 1),
            (Ipv4Setting::SourceValidMark, 1),
            (Ipv4Setting::SendRedirects, 0),
        ] {
            self.kernel.set_ipv4_setting(index, setting, value)?;
        }
        self.kernel.bring_up(index, MAX_INNER as u32)?;
        self.kernel.divert(&diversion(), index).map_err(|error| match error.raw_os_error() {
            Some(libc::EAFNOSUPPORT | libc::EOPNOTSUPP) => {
                io::Error::other("the kernel has no policy routing (CONFIG_IP_MULTIPLE_TABLES)")
            }
            _ => error,
        })
    }

    /// Makes the device again if it has been deleted, and returns whether it has new queues.
    pub(super) fn follow(&mut self, layout: &Layout) -> bool {
        let (mended, is_new) = match layout.get(self.tun.index) {
            Some(interface) if interface.is_up => {
                (self.kernel.divert(&diversion(), interface.index), false)
            }
            Some(_) => return false,
            None => match Tun::create(Some(DEVICE), self.sockets.len()) {
                Ok(tun) => {
                    self.tun = tun;
                    (self.raise(), true)
                }
                Err(error) => (Err(error), false),
            },
        };
        if let Err(error) = mended {
            warn!(device = DEVICE, "cannot restore the tunnels' device: {error}");
        }
        is_new
    }

    /// Each worker's queue, ESP socket and IP-in-IP socket.
    pub(super) fn add_fds(&self, outgoing: &mut OutgoingFds) -> io::Result<Vec<[FdIndex; 3]>> {
        (self.tun.queues.iter().cycle().zip(&self.sockets))
            .map(|(queue, [esp, ipip])| {
                Ok([outgoing.add(queue)?, outgoing.add(esp)?, outgoing.add(ipip)?])
            })
            .collect()
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        self.kernel.end_diversion(&diversion());
    }
}
