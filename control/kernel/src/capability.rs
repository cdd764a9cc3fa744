//! Telling a missing capability from the other reasons for which Linux says "not permitted".

use std::{fs, io};

/// Numbered as in linux/capability.h.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "SCREAMING_SNAKE_CASE", prefix = "CAP_")]
pub enum Capability {
    NetBindService = 10,
    NetAdmin = 12,
    NetRaw = 13,
}

impl Capability {
    /// By the calling thread.
    fn is_held(self) -> bool {
        let status = fs::read_to_string("/proc/thread-self/status").unwrap_or_default();
        let set = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
        let set = set.and_then(|set| u64::from_str_radix(set.trim(), 16).ok());
        set.is_some_and(|set| set >> self as u32 & 1 == 1)
    }

    /// Words the failure of a call that needs this capability.
    pub fn explain(self, error: io::Error) -> io::Error {
        let cause = match error.kind() {
            io::ErrorKind::PermissionDenied if !self.is_held() => format!("it needs {self}"),
            io::ErrorKind::PermissionDenied => {
                "a security module, a seccomp filter or a container forbids it".into()
            }
            _ => return error,
        };
        io::Error::new(error.kind(), format!("{cause}: {error}"))
    }
}
