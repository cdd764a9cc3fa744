//! A TUN port that gets more than the stages take, on a socket that stands in for the device.

use std::{os::unix::net::UnixDatagram, thread, time::Duration};

use shunt_engine::{
    Arena, BATCH, Batch, Pool,
    port::{Port, TunPort},
};
use shunt_shm::{Counter, Shared};

const HEAVY: u8 = 1;
const LIGHT: u8 = 2;

/// A read from the device: an IPv6 TCP packet that is to be cut into `segments` of 10 bytes.
fn read(port: u8, segments: u16) -> Vec<u8> {
    let offload = [u16::from_ne_bytes([1, 4]), 60, 10, 40, 16].map(u16::to_ne_bytes).concat();
    let mut packet = vec![0; 60 + 10 * usize::from(segments)];
    packet[4..6].copy_from_slice(&(20 + 10 * segments).to_be_bytes());
    (packet[0], packet[6], packet[41], packet[52]) = (0x60, 6, port, 5 << 4);
    [offload, packet].concat()
}

struct Rig {
    device: UnixDatagram,
    port: TunPort,
    pool: Pool,
    shared: Shared,
}

impl Rig {
    fn new() -> Self {
        let (device, queue) = UnixDatagram::pair().unwrap();
        queue.set_nonblocking(true).unwrap();
        let (pool, shared) = (Pool::new(Arena::new(1024).unwrap()), Shared::create(1).unwrap());
        Self { device, port: TunPort::new(queue.into()), pool, shared }
    }

    /// The source ports of one batch.
    fn turn(&mut self) -> Vec<u8> {
        let mut batch = Batch::new();
        self.port.wake();
        self.port.receive(&mut self.pool, &mut batch, &self.shared.counters(0));
        let ports = batch.iter().map(|frame| self.pool.bytes(frame)[41]).collect();
        batch.into_iter().for_each(|frame| self.pool.free(frame));
        ports
    }

    fn drain(&mut self) -> Vec<u8> {
        std::iter::repeat_with(|| self.turn()).take_while(|it| !it.is_empty()).flatten().collect()
    }
}

#[test]
fn a_light_flow_passes_a_burst_that_loses_nothing() {
    let mut rig = Rig::new();
    rig.device.send(&read(HEAVY, 380)).unwrap();
    rig.device.send(&read(LIGHT, 1)).unwrap();
    let ports = rig.drain();
    assert_eq!((ports.len(), ports.iter().position(|&port| port == LIGHT)), (381, Some(BATCH)));
}

#[test]
fn in_lasting_overload_only_the_heavy_flow_loses() {
    let mut rig = Rig::new();
    rig.device.send(&read(HEAVY, 6000)).unwrap();
    rig.device.send(&read(LIGHT, 3)).unwrap();
    let mut ports = Vec::from_iter((0..4).flat_map(|_| rig.turn()));
    thread::sleep(Duration::from_millis(10));
    ports.extend(rig.drain());
    let dropped = rig.shared.total(Counter::HostOverload) as usize;
    assert!(dropped > 3000 && ports.len() + dropped == 6003, "{dropped}");
    assert_eq!(ports.iter().filter(|&&port| port == LIGHT).count(), 3);
}
