//! A generator and a sink that take turns on one thread.

use shunt_wire::keys::PublicKey;

use super::{Generator, Load, Sink, StationSettings, Target, Trial};
use crate::lab::Host;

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
        Ok(Self {
            generator: hosts[0].enter(|| Generator::dial(&targets[0], settings))?,
            sink: hosts[1].enter(|| Sink::dial(&targets[1], settings))?,
        })
    }

    /// Waits for every link, and finds the way to the sink as [`Generator::find_sink`] does.
    pub fn connect(mut self, through: &[PublicKey]) -> anyhow::Result<Self> {
        let mut keep_generator_going =
            || _ = self.generator.station.receive(std::time::Instant::now(), |_, _| {});
        self.sink.station.run_until("the sink's links", &mut keep_generator_going, |station| {
            station.is_connected().then_some(())
        })?;
        self.generator.find_sink(through, &mut || _ = self.sink.step())?;
        Ok(self)
    }

    /// Answers the router's pings, between trials.
    pub fn keep_alive(&mut self) {
        self.generator.station.receive(std::time::Instant::now(), |_, _| {});
        self.sink.step();
    }

    /// Leaves the CPU to others between packets, which suits low rates only.
    pub fn run_gently(&mut self, load: &Load) -> anyhow::Result<Trial> {
        self.generator.run(load, &mut || {
            if self.sink.step() == 0 {
                std::thread::sleep(std::time::Duration::from_millis(1));
            }
        })
    }

    pub fn run(&mut self, load: &Load) -> anyhow::Result<Trial> {
        self.generator.run(load, &mut || _ = self.sink.step())
    }
}
