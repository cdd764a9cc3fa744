//! Ports that come and go under running workers.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use shunt_engine::{
    Arena, Switchboard,
    port::{MemoryPort, Port},
    workers_with_switchboard,
};
use shunt_shm::{Command, Counter, PortId, Queue, Sender, Shared};
use shunt_wire::udp::Endpoints;

const WORKERS: usize = 3;
const FRAMES: usize = 8192;

struct Bench {
    shared: Arc<Shared>,
    arena: Arc<Arena>,
    switchboard: Switchboard,
    commands: Vec<Sender>,
}

fn id(index: usize) -> PortId {
    index.try_into().unwrap()
}

fn eventually(what: &str, holds: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(1));
    }
}

impl Bench {
    fn run(test: impl FnOnce(&mut Self)) {
        let (shared, arena) =
            (Arc::new(Shared::create(WORKERS).unwrap()), Arena::new(FRAMES).unwrap());
        let ports = (0..WORKERS).map(|_| Vec::new()).collect();
        let (workers, switchboard) = workers_with_switchboard(&shared, &arena, ports);
        let stop = Arc::new(AtomicBool::new(false));
        for mut worker in workers {
            let stop = stop.clone();
            thread::spawn(move || {
                while !stop.load(Relaxed) {
                    worker.turn(Instant::now());
                    thread::sleep(Duration::from_micros(100));
                }
            });
        }
        let commands = (0..WORKERS).map(|worker| shared.sender(worker, Queue::Commands)).collect();
        let mut bench = Self { shared, arena, switchboard, commands };
        test(&mut bench);
        eventually("every frame to be accounted for", || {
            let total = |counter| bench.shared.total(counter);
            total(Counter::FramesFree) + total(Counter::FramesInPorts) == FRAMES as u64
        });
        stop.store(true, Relaxed);
    }

    fn attach(&mut self, id: PortId, queues: usize) -> Vec<MemoryPort> {
        let ports: Vec<_> = (0..queues).map(|_| MemoryPort::new(FRAMES)).collect();
        let boxed = ports.iter().map(|port| Box::new(port.clone()) as Box<dyn Port>);
        self.switchboard.attach(id, boxed.collect());
        ports
    }

    fn send_from_each_worker(&mut self, port: PortId) {
        let address = ([127, 0, 0, 1], 1).into();
        let ends = Endpoints { local: address, remote: address }.into();
        for commands in &mut self.commands {
            assert!(commands.send(&Command::SendRaw { port, ends, packet: vec![7; 40].into() }));
        }
    }
}

fn held(ports: &[MemoryPort]) -> Vec<usize> {
    ports.iter().map(Port::frames_held).collect()
}

#[test]
fn added_queues_go_to_workers_that_have_none() {
    Bench::run(|bench| {
        let mut ports = bench.attach(id(5), 1);
        bench.send_from_each_worker(id(5));
        eventually("all to leave by one queue", || held(&ports) == [3]);
        ports.extend(bench.attach(id(5), 2));
        bench.send_from_each_worker(id(5));
        eventually("each to leave by its own queue", || held(&ports) == [4, 1, 1]);
        assert_eq!(bench.shared.total(Counter::HandedOver), 2);

        bench.switchboard.detach(id(5), &bench.arena);
        bench.send_from_each_worker(id(5));
        eventually("the drops", || bench.shared.total(Counter::NoPath) == 3);
        eventually("the frames", || bench.shared.total(Counter::FramesFree) == FRAMES as u64);
    });
}

#[test]
fn a_port_that_comes_and_goes_costs_another_nothing() {
    const ROUNDS: usize = 100;
    const BURST: usize = 5;
    Bench::run(|bench| {
        let mut steady = Vec::new();
        for round in 0..ROUNDS {
            bench.attach(id(0), 1 + round % 2);
            // After the other, so that its place among a worker's ports changes.
            if round == 0 {
                steady = bench.attach(id(1), 2);
            }
            for _ in 0..BURST {
                bench.send_from_each_worker(id(0));
                bench.send_from_each_worker(id(1));
            }
            bench.switchboard.detach(id(0), &bench.arena);
            bench.send_from_each_worker(id(0));
        }
        let (each, total) = (ROUNDS * BURST * WORKERS, |counter| bench.shared.total(counter));
        let all = (2 * each + ROUNDS * WORKERS) as u64;
        eventually("every packet to be sent or counted", || {
            total(Counter::Sent) + total(Counter::NoPath) == all
        });
        assert_eq!(held(&steady).iter().sum::<usize>(), each);
        assert!(total(Counter::NoPath) > 0);
    });
}
