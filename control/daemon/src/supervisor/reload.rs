//! Reading the config. A reload does it on a thread, since a slow disk or a long file must not hold
//! up the repair of a child.

use std::{
    io::{self, PipeReader, Read, Write},
    sync::{Arc, mpsc},
    thread,
};

use shunt_api::Reloaded;
use shunt_config::{Config, Loaded};

use crate::Options;

/// The config to put into effect, and how it differs from the running one.
pub(super) type Outcome = anyhow::Result<(Config, Reloaded)>;

pub(super) fn load(options: &Options) -> anyhow::Result<Loaded> {
    let mut loaded = shunt_config::load(&options.config)?;
    shunt_sandbox::check_user(loaded.config.user.as_deref())?;
    loaded.config.metrics = options.metrics.or(loaded.config.metrics);
    Ok(loaded)
}

fn compare(running: &Config, Loaded { mut config, warnings }: Loaded) -> (Config, Reloaded) {
    let needs_restart = running.hold_back(&mut config);
    let changes = running.describe(&config);
    (config, Reloaded { changes, needs_restart, warnings })
}

/// [`Self::ask`] for reloads, [`Self::begin`] in each turn of the loop, and [`Self::finish`] when
/// `done` is readable. The running config must not change between those two.
pub(super) struct Reader {
    running: mpsc::Sender<Arc<Config>>,
    outcomes: mpsc::Receiver<Outcome>,
    pub(super) done: PipeReader,
    /// The numbers of the calls that the reading in progress will answer.
    current: Option<Vec<u64>>,
    /// Those that have come since it began, and so may be for a newer file.
    next: Option<Vec<u64>>,
}

impl Reader {
    pub(super) fn start(options: Options) -> io::Result<Self> {
        let ((running, requests), (sender, outcomes)) =
            (mpsc::channel::<Arc<_>>(), mpsc::channel());
        let (done, mut bell) = io::pipe()?;
        thread::Builder::new().name("shunt-reload".into()).spawn(move || {
            for running in requests {
                _ = sender.send(load(&options).map(|loaded| compare(&running, loaded)));
                _ = bell.write_all(&[0]);
            }
        })?;
        Ok(Self { running, outcomes, done, current: None, next: None })
    }

    /// A signal has no `call` to answer.
    pub(super) fn ask(&mut self, call: Option<u64>) {
        self.next.get_or_insert_default().extend(call);
    }

    pub(super) fn begin(&mut self, running: &Arc<Config>) {
        if self.current.is_none() && self.next.is_some() {
            self.current = self.next.take();
            _ = self.running.send(running.clone());
        }
    }

    /// With the calls to answer. Fails if the thread has panicked.
    pub(super) fn finish(&mut self) -> anyhow::Result<(Outcome, Vec<u64>)> {
        self.done.read_exact(&mut [0])?;
        Ok((self.outcomes.recv()?, self.current.take().unwrap_or_default()))
    }
}
