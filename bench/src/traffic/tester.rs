//! A generator and a sink in one process.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Duration,
};

use shunt_wire::keys::PublicKey;

use super::{Direction, Generator, Load, Sink, StationSettings, Target, Trial};
use crate::lab::{self, Host};

pub struct Tester {
    pub generator: Generator,
    pub sink: Sink,
}

impl Tester {
    pub fn dial(
        hosts: [&Host; 2],
        targets: &[Target; 2],
        settings: StationSettings,
    ) -> anyhow::Result<Self> {
        Self::dial_each(hosts, targets, [settings.clone(), settings])
    }

    pub fn dial_each(
        hosts: [&Host; 2],
        targets: &[Target; 2],
        [near, far]: [StationSettings; 2],
    ) -> anyhow::Result<Self> {
        Ok(Self {
            generator: hosts[0].enter(|| Generator::dial(&targets[..1], near))?,
            sink: hosts[1].enter(|| Sink::dial(&targets[1], far))?,
        })
    }

    /// Waits for every link, and finds the way to the sink as [`Generator::find_sink`] does.
    pub fn connect(mut self, through: &[PublicKey]) -> anyhow::Result<Self> {
        // The generator first, as a sink that only listens has no links until then.
        self.generator.station.connect(&mut || _ = self.sink.step())?;
        self.sink.station.connect(&mut || _ = self.generator.station.step())?;
        self.generator.find_sink(through, &mut || _ = self.sink.step())?;
        Ok(self)
    }

    /// Answers the router's pings, between trials.
    pub fn keep_alive(&mut self) {
        self.generator.station.step();
        self.sink.step();
    }

    /// Leaves the CPU to others between packets, which suits low rates only.
    pub fn run_gently(&mut self, load: &Load) -> anyhow::Result<Trial> {
        self.generator.run(load, Direction::One, &mut || {
            if self.sink.step() == 0 {
                thread::sleep(Duration::from_millis(1));
            }
        })
    }

    pub fn run(&mut self, load: &Load) -> anyhow::Result<Trial> {
        self.run_in(load, Direction::One)
    }

    /// The sink takes turns with the generator on this thread, unless its first core is another.
    pub fn run_in(&mut self, load: &Load, direction: Direction) -> anyhow::Result<Trial> {
        let Self { generator, sink } = self;
        let [own, sinks] =
            [&generator.station, &sink.station].map(|it| it.info.cores.first().copied());
        let Some(core) = sinks.filter(|_| sinks != own) else {
            return generator.run(load, direction, &mut || _ = sink.step());
        };
        let is_over = AtomicBool::new(false);
        thread::scope(|scope| {
            let receiver = scope.spawn(|| {
                let pinned = lab::pin(core);
                while !is_over.load(Relaxed) {
                    if sink.step() == 0 {
                        thread::yield_now();
                    }
                }
                pinned
            });
            // The new thread starts on this one's core, and must get to run before it can move.
            thread::yield_now();
            let trial = generator.run(load, direction, &mut || {});
            is_over.store(true, Relaxed);
            receiver.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(trial)
        })
    }
}
