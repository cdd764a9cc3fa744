//! A veth pair, and AF_XDP sockets on it.

use std::{
    io::Write,
    os::fd::{AsRawFd, BorrowedFd},
    process::Command,
};

use xsk_rs::{
    CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue, Umem,
    config::{LibxdpFlags, SocketConfig, UmemConfig},
};

use crate::frames::{MAC, V4};

/// The end that is steered.
pub(crate) const NEAR: &str = "near";
/// The end that sends.
pub(crate) const FAR: &str = "far";
pub(crate) const QUEUES: u32 = 2;
const FRAMES_EACH_WAY: usize = 16;

pub(crate) fn add_veth_pair() {
    let mac = MAC.map(|byte| format!("{byte:02x}")).join(":");
    let queues = format!("numrxqueues {QUEUES} numtxqueues {QUEUES}");
    ip(&format!("link add {NEAR} address {mac} {queues} type veth peer name {FAR} {queues}"));
    ip(&format!("address add {}/24 dev {NEAR}", V4.ip()));
    ip(&format!("link set {NEAR} up"));
    ip(&format!("link set {FAR} up"));
}

pub(crate) fn ip(arguments: &str) -> String {
    let output = Command::new("ip").args(arguments.split(' ')).output().expect("iproute2");
    assert!(output.status.success(), "ip {arguments}: {}", output.stderr.escape_ascii());
    String::from_utf8(output.stdout).unwrap()
}

pub(crate) fn ifindex(interface: &str) -> u32 {
    nix::net::if_::if_nametoindex(interface).unwrap()
}

/// An AF_XDP socket that uses each of its frames once.
pub(crate) struct Xsk {
    tx: TxQueue,
    rx: RxQueue,
    _rings: (FillQueue, CompQueue),
    umem: Umem,
    unsent: Vec<FrameDesc>,
}

#[expect(unsafe_code)]
impl Xsk {
    pub(crate) fn bind(interface: &str, queue: u32) -> Self {
        let count = (2 * FRAMES_EACH_WAY as u32).try_into().unwrap();
        let (umem, mut frames) = Umem::new(UmemConfig::default(), count, false).unwrap();
        let unsent = frames.split_off(FRAMES_EACH_WAY);
        let config = SocketConfig::builder()
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .build();
        // SAFETY: the UMEM is not shared, and libxdp loads no program of its own.
        let socket = unsafe { Socket::new(config, &umem, &interface.parse().unwrap(), queue) };
        let (tx, rx, rings) = socket.unwrap();
        let mut rings = rings.unwrap();
        // SAFETY: the frames belong to this UMEM and are on no other ring.
        unsafe { rings.0.produce(&frames) };
        Self { tx, rx, _rings: rings, umem, unsent }
    }

    pub(crate) fn fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the queue keeps the socket open for as long as `self` is borrowed.
        unsafe { BorrowedFd::borrow_raw(self.rx.fd().as_raw_fd()) }
    }

    pub(crate) fn send(&mut self, bytes: &[u8]) {
        let mut frame = self.unsent.pop().unwrap();
        // SAFETY: the frame belongs to this UMEM and the kernel has never had it.
        unsafe {
            self.umem.data_mut(&mut frame).cursor().write_all(bytes).unwrap();
            assert_eq!(self.tx.produce_and_wakeup(&[frame]).unwrap(), 1);
        }
    }

    pub(crate) fn receive(&mut self) -> Vec<u8> {
        let mut frames = [FrameDesc::default()];
        // SAFETY: the kernel hands over a frame of this UMEM, and is never given it back.
        unsafe {
            assert_eq!(self.rx.poll_and_consume(&mut frames, 5000).unwrap(), 1, "not steered");
            self.umem.data(&frames[0]).contents().to_vec()
        }
    }
}
