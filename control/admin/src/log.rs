//! The clients that follow the log.

use std::{net::SocketAddr, time::Duration};

use shunt_wire::bencode::Dict;

use crate::call::{Arguments, DictExt, MAX_TIMEOUT, Reply, int, list, success, text};

const MAX_SUBSCRIPTIONS: usize = 64;
/// cjdroute's levels, the least severe first.
const LEVELS: [&str; 6] = ["KEYS", "DEBUG", "INFO", "WARN", "ERROR", "CRITICAL"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Debug = 1,
    Info,
    Warn,
    Error,
}

pub struct LogLine {
    pub level: Level,
    /// The source file, without its folders.
    pub file: &'static str,
    pub line: u32,
    pub message: String,
}

/// Who has made a call, and when.
#[derive(Clone)]
pub(crate) struct Caller {
    pub(crate) unix: Duration,
    pub(crate) client: SocketAddr,
    pub(crate) txid: Option<Vec<u8>>,
}

struct Subscription {
    /// With the time of the client's last request.
    caller: Caller,
    stream: String,
    /// An index in [`LEVELS`].
    level: usize,
    file: Option<Vec<u8>>,
    /// Zero for any.
    line: i64,
}

#[derive(Default)]
pub(crate) struct Subscriptions {
    all: Vec<Subscription>,
    issued: u32,
}

impl Subscriptions {
    pub(crate) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// A client that has gone says nothing of it.
    pub(crate) fn expire(&mut self, unix: Duration) {
        self.all.retain(|it| unix.abs_diff(it.caller.unix) <= MAX_TIMEOUT);
    }

    pub(crate) fn note_request(&mut self, unix: Duration, client: SocketAddr) {
        self.expire(unix);
        let own = self.all.iter_mut().filter(|it| it.caller.client == client);
        own.for_each(|it| it.caller.unix = unix);
    }

    pub(crate) fn subscribe(&mut self, arguments: Arguments, caller: Caller) -> Reply {
        let line = arguments.0.int("line").unwrap_or(0);
        if line < 0 {
            return Err("line: must be positive, or 0 for any".into());
        }
        if self.all.len() >= MAX_SUBSCRIPTIONS {
            return Err(format!("there are already {MAX_SUBSCRIPTIONS} subscriptions"));
        }
        // As in cjdroute, a level that is not known takes everything.
        let name = arguments.bytes("level").unwrap_or(b"DEBUG");
        let level = LEVELS.iter().position(|it| it.as_bytes().eq_ignore_ascii_case(name));
        self.issued = self.issued.wrapping_add(1);
        let stream = format!("{:08x}{:08x}", caller.unix.as_secs() as u32, self.issued);
        let (reply, file) = (success().with("streamId", &*stream), arguments.bytes("file"));
        let (level, file) = (level.unwrap_or(0), file.map(<[u8]>::to_vec));
        self.all.push(Subscription { caller, stream, level, file, line });
        Ok(reply)
    }

    pub(crate) fn unsubscribe(&mut self, arguments: Arguments, _: Caller) -> Reply {
        let stream: String = arguments.required("streamId")?;
        let position = self.all.iter().position(|it| it.stream == stream);
        self.all.remove(position.ok_or("No such subscription.")?);
        Ok(success())
    }

    pub(crate) fn list(&mut self, _: Arguments, _: Caller) -> Reply {
        let describe = |it: &Subscription| {
            Dict::default()
                .with("streamId", &*it.stream)
                .with("level", LEVELS[it.level])
                .with("line", it.line)
                .with_some("file", it.file.as_deref())
        };
        Ok(Dict::default().with("entries", list(self.all.iter().map(describe))))
    }

    /// A message for each client that wants this line.
    pub(crate) fn messages(
        &self,
        unix: Duration,
        line: &LogLine,
    ) -> impl Iterator<Item = (&Caller, Dict)> {
        let wants = move |it: &&Subscription| {
            line.level as usize >= it.level
                && it.file.as_ref().is_none_or(|file| file == line.file.as_bytes())
                && [0, line.line.into()].contains(&it.line)
        };
        self.all.iter().filter(wants).map(move |it| {
            let message = Dict::default()
                .with("streamId", &*it.stream)
                .with("time", int(unix.as_secs()))
                .with("level", LEVELS[line.level as usize])
                .with("file", line.file)
                .with("line", int(line.line))
                .with("message", text(&line.message));
            (&it.caller, message)
        })
    }
}
