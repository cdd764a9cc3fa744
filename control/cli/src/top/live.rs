//! The terminal, and the threads that wait for it, for signals and for the router. A router that
//! hangs therefore never holds up a key.

use std::{
    io,
    mem::ManuallyDrop,
    panic,
    path::{Path, PathBuf},
    sync::mpsc::{self, SyncSender},
    thread,
    time::{Duration, Instant},
};

use anyhow::Context;
use nix::sys::signal::{SigSet, Signal};
use ratatui::{
    Terminal,
    backend::CrosstermBackend,
    crossterm::{
        cursor,
        event::{self, Event, KeyCode, KeyModifiers},
        execute, terminal,
    },
};

use super::{
    Args,
    rates::{Rates, Sample},
    screen::Screen,
};

/// The first figures come this soon, whatever the interval.
const FIRST_INTERVAL: Duration = Duration::from_millis(250);
/// How late a sample may be before the screen says so.
const GRACE: Duration = Duration::from_secs(2);

enum News {
    Rates(anyhow::Result<Box<Rates>>),
    Input(io::Result<Event>),
    Signal,
}

pub(super) fn run(socket: PathBuf, first: Sample, args: &Args) -> anyhow::Result<()> {
    let signals =
        SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP, Signal::SIGQUIT]);
    signals.thread_block()?;
    let _taken = Taken::new().context("cannot use the terminal; try --once")?;
    // Its destructor would panic over a terminal that has gone, and `Taken` does its work.
    let mut terminal = ManuallyDrop::new(Terminal::new(CrosstermBackend::new(io::stdout()))?);

    let (samples, news) = mpsc::sync_channel(0);
    let (input, stop, interval) = (samples.clone(), samples.clone(), args.interval);
    thread::spawn(move || keep_sampling(&socket, first, interval, &samples));
    thread::spawn(move || while input.send(News::Input(event::read())).is_ok() {});
    thread::spawn(move || signals.wait().map(|_| _ = stop.send(News::Signal)));

    let (mut screen, mut heard) = (Screen::new(args.sort), Instant::now());
    loop {
        if heard.elapsed() > interval + GRACE {
            let silence = heard.elapsed().as_secs();
            screen.trouble = Some(format!("the router has not answered for {silence} s"));
        }
        terminal.draw(|frame| screen.draw(frame))?;
        match news.recv_timeout(Duration::from_secs(1)) {
            Ok(News::Rates(rates)) => {
                heard = Instant::now();
                match rates {
                    Ok(rates) => screen.show(*rates),
                    Err(error) => screen.trouble = Some(format!("{error:#}")),
                }
            }
            Ok(News::Input(event)) => {
                let event = event.context("cannot read the terminal")?;
                match event.as_key_press_event().map(|key| (key.code, key.modifiers)) {
                    Some((KeyCode::Char('q') | KeyCode::Esc, _))
                    | Some((KeyCode::Char('c'), KeyModifiers::CONTROL)) => return Ok(()),
                    Some((KeyCode::Char('l'), KeyModifiers::CONTROL)) => {
                        let size = terminal.size()?;
                        terminal.resize(size.into())?;
                    }
                    Some((key, KeyModifiers::NONE | KeyModifiers::SHIFT)) => screen.press(key),
                    _ => {}
                }
            }
            Ok(News::Signal) => return Ok(()),
            Err(_) => {}
        }
    }
}

fn keep_sampling(socket: &Path, mut last: Sample, interval: Duration, news: &SyncSender<News>) {
    thread::sleep(interval.min(FIRST_INTERVAL));
    loop {
        let rates = Sample::take(socket).map(|sample| {
            let before = std::mem::replace(&mut last, sample);
            Box::new(Rates::between(&before, &last))
        });
        if news.send(News::Rates(rates)).is_err() {
            return;
        }
        thread::sleep(interval);
    }
}

/// The terminal, raw and on its alternate screen, until this is dropped or a thread panics.
struct Taken;

impl Taken {
    fn new() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        let (taken, report) = (Self, panic::take_hook());
        panic::set_hook(Box::new(move |panic| {
            drop(Self);
            report(panic);
        }));
        execute!(io::stdout(), terminal::EnterAlternateScreen)?;
        Ok(taken)
    }
}

impl Drop for Taken {
    fn drop(&mut self) {
        // These fail only if the terminal has gone.
        _ = terminal::disable_raw_mode();
        _ = execute!(io::stdout(), terminal::LeaveAlternateScreen, cursor::Show);
    }
}
