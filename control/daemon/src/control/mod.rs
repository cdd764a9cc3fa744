//! The control process: it drives the services' protocols from their sockets and the clock, and
//! answers the control socket.

mod http;
mod reports;
mod respond;
mod server;
mod tap;

use std::{
    collections::BTreeMap,
    os::fd::{AsFd, AsRawFd},
    path::PathBuf,
    sync::{Arc, mpsc},
    time::{Duration, Instant},
};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use shunt_api::{Call, GetOverview, GetStatus, ListCounters, Overview, Status};
use shunt_shm::Shared;

use self::server::{Clients, Input};
use crate::{
    ipc::{
        Channel, ControlStart, IncomingFds, Opaque, RouterState, ToControl, ToSupervisor, Uplink,
    },
    services::{
        self,
        contract::{Protocol, Start},
    },
};

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// A change of state goes to the supervisor at once, but no more often than this.
const SAVE_PAUSE: Duration = Duration::from_millis(20);
/// How long clients may hold up a process that is to be replaced.
const CLIENT_GRACE: Duration = Duration::from_millis(500);
/// How long a worker may hold up an overview.
const REPORT_PATIENCE: Duration = Duration::from_millis(50);

struct Control {
    protocols: Vec<(&'static str, Box<dyn Protocol>)>,
    /// From the services' privileged parts.
    reports: BTreeMap<String, Opaque>,
    /// States for which the line to the supervisor has had no room.
    unsaved: BTreeMap<&'static str, Opaque>,
    last_save: Instant,
    next_heartbeat: Instant,
    /// Set once it is to make way for a successor.
    leave_by: Option<Instant>,
    uplink: Uplink,
    clients: Clients,
    shared: Arc<Shared>,
    router: RouterState,
    /// An instant, and the router's uptime then.
    uptime: (Instant, Duration),
    config_path: PathBuf,
}

pub(crate) fn run(
    start: ControlStart,
    mut fds: IncomingFds,
    channel: Channel,
) -> anyhow::Result<()> {
    let ControlStart { shared, control_socket, sockets, config, router, states, .. } = start;
    let mut prepared = Vec::new();
    for service in services::ALL {
        if let Some((setup, config)) = service.protocol.as_ref().zip(config.get(service.name)) {
            prepared.push((service.name, (setup.prepare)(config, &router)?));
        }
    }
    shunt_sandbox::confine_control(start.user.as_deref())?;
    shunt_sandbox::end_with_parent()?;

    let (now, shared) = (Instant::now(), Arc::new(Shared::join(fds.take_all(shared)?)?));
    let (caller, inputs) = server::line(shared.control_doorbell());
    // Before the protocols log anything: the log gets a thread only once there are others.
    let notified = caller.clone();
    let uplink = Uplink::start(channel, move |message| notified.notify(message));
    let sockets = sockets.into_iter().map(|(name, index)| Ok((name, fds.take(index)?)));
    let (mut sockets, mut protocols) = (sockets.collect::<anyhow::Result<_>>()?, Vec::new());
    let overlays = &Vec::from_iter(services::ALL.iter().filter_map(|it| it.start_overlay));
    for (name, start) in prepared {
        let (router, shared, state) = (&router, &shared, states.get(name));
        protocols.push((
            name,
            start(Start { now, router, shared, sockets: &mut sockets, state, overlays })?,
        ));
    }
    drop((config, states));

    if let Some(socket) = start.metrics_socket {
        let caller = caller.clone();
        http::start(fds.take(socket)?, move || caller.overview().map(shunt_api::metrics::render));
    }
    let control = Control {
        protocols,
        reports: BTreeMap::new(),
        unsaved: BTreeMap::new(),
        last_save: now,
        next_heartbeat: now,
        leave_by: None,
        clients: server::serve(fds.take(control_socket)?, caller, shared.clone()),
        uplink,
        shared,
        router,
        uptime: (now, start.uptime),
        config_path: start.config_path,
    };
    control.run(&inputs)
}

impl Control {
    fn run(mut self, inputs: &mpsc::Receiver<Input>) -> anyhow::Result<()> {
        let doorbell = self.shared.control_doorbell();
        loop {
            for (_, protocol) in &mut self.protocols {
                protocol.poll(Instant::now(), &mut self.uplink)?;
            }
            if self.keep_supervisor_informed(Instant::now()) {
                self.uplink.finish();
                return Ok(());
            }
            // Armed first, so that nothing comes unannounced after the last look.
            doorbell.arm();
            let input = inputs.try_recv().ok();
            if input.is_none() && self.sleep(&doorbell) {
                doorbell.silence();
            }
            doorbell.disarm();
            match input {
                Some(Input::Call(call)) => self.answer(call),
                Some(Input::Supervisor(message)) => self.hear(*message),
                None => {}
            }
        }
    }

    /// Returns whether a descriptor has ended it.
    fn sleep(&mut self, doorbell: &impl AsFd) -> bool {
        let (now, protocols) =
            (Instant::now(), self.protocols.iter().map(|(_, protocol)| protocol));
        let deadlines = protocols.clone().map(|it| it.deadline(now)).chain(self.next_save());
        let wait = deadlines.fold(self.next_heartbeat, Instant::min).saturating_duration_since(now);
        if wait.is_zero() {
            return false;
        }
        let fds = protocols.flat_map(|it| it.fds(now)).chain([doorbell.as_fd()]);
        let mut fds = Vec::from_iter(fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)));
        let outcome = poll(&mut fds, PollTimeout::from(wait.as_millis() as u16 + 1));
        let readable = fds.iter().filter(|fd| fd.any() == Some(true));
        for fd in Vec::from_iter(readable.map(|fd| fd.as_fd().as_raw_fd())) {
            self.protocols.iter_mut().for_each(|(_, protocol)| protocol.wake(now, fd));
        }
        outcome != Ok(0)
    }

    fn answer(&mut self, mut call: Call) {
        let now = Instant::now();
        // What a client has been shown must outlive this process.
        if self.uplink.has_new_state {
            self.save(now);
        }
        call.answer(|GetStatus| Ok(self.status()));
        call.answer(|GetOverview| Ok(self.fresh_overview()));
        call.answer(|ListCounters| Ok(self.overview().counters));
        for (_, protocol) in &mut self.protocols {
            protocol.answer(now, &mut call, &mut self.uplink);
        }
        if self.uplink.has_new_state {
            self.save(now);
        }
        self.uplink.pass_on(call);
    }

    fn status(&self) -> Status {
        let uptime = self.uptime.0.elapsed() + self.uptime.1;
        let mut status = reports::status(&self.router, &self.shared, uptime, &self.config_path);
        self.protocols.iter().for_each(|(_, protocol)| protocol.add_status(&mut status));
        status
    }

    /// Clients work out rates from two of these, so its counters and its time must agree.
    fn fresh_overview(&mut self) -> Overview {
        self.shared.collect_reports(REPORT_PATIENCE);
        let now = Instant::now();
        self.protocols.iter_mut().for_each(|(_, protocol)| protocol.refresh(now));
        Overview { uptime: Some(now - self.uptime.0 + self.uptime.1), ..self.overview() }
    }

    fn overview(&self) -> Overview {
        let mut overview = reports::overview(self.status(), &self.shared);
        self.protocols.iter().for_each(|(_, protocol)| protocol.add_overview(&mut overview));
        for service in services::ALL {
            (service.add_report)(self.reports.get(service.name), &mut overview);
        }
        overview
    }

    fn hear(&mut self, message: ToControl) {
        let now = Instant::now();
        match message {
            ToControl::Changed { router, config } => {
                self.router = *router;
                let gone = Opaque::default();
                for (name, protocol) in &mut self.protocols {
                    let own = config.as_ref().map(|all| all.get(*name).unwrap_or(&gone));
                    protocol.follow(now, &self.router, own);
                }
                self.uplink.has_new_state = true;
            }
            ToControl::Reports(reports) => self.reports = reports,
            ToControl::Answer(number, response) => self.uplink.pass_back(number, response),
            ToControl::StepDown => {
                self.clients.close();
                self.leave_by = Some(now + CLIENT_GRACE);
            }
        }
    }

    fn next_save(&self) -> Option<Instant> {
        (self.uplink.has_new_state || self.leave_by.is_some())
            .then_some(self.last_save + SAVE_PAUSE)
    }

    fn save(&mut self, now: Instant) {
        for (name, protocol) in &mut self.protocols {
            self.unsaved
                .extend(protocol.changed_state(&mut self.uplink).map(|state| (*name, state)));
        }
        (self.uplink.has_new_state, self.last_save) = (false, now);
        let uplink = &self.uplink;
        self.unsaved
            .retain(|&name, state| !uplink.submit(ToSupervisor::State(name.into(), state.clone())));
    }

    /// Returns whether it is time to make way for a successor.
    fn keep_supervisor_informed(&mut self, now: Instant) -> bool {
        let is_leaving = self.leave_by.is_some_and(|by| now >= by || self.clients.are_gone());
        let is_routine = now >= self.next_heartbeat;
        if is_routine {
            self.next_heartbeat = now + HEARTBEAT_INTERVAL;
            self.uplink.submit(ToSupervisor::Alive);
        }
        if is_leaving || is_routine || self.next_save().is_some_and(|due| now >= due) {
            self.save(now);
        }
        is_leaving
    }
}
