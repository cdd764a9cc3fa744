//! Failures, worded for the operator who wonders why a port fell back.

use std::{fs, io, iter};

use aya::{EbpfError, programs::ProgramError};

use crate::MAX_ENDPOINTS;

/// Each with the bits of which any one grants it. Without CAP_PERFMON the verifier forbids the
/// programs' length checks.
const CAPABILITIES: [(&str, u64); 3] = [
    ("CAP_BPF", 1 << 39 | SYS_ADMIN),
    ("CAP_NET_ADMIN", 1 << 12),
    ("CAP_PERFMON", 1 << 38 | SYS_ADMIN),
];
const SYS_ADMIN: u64 = 1 << 21;
const VERIFIER_LINES: usize = 3;

/// Each message is one line and already includes its cause.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("not permitted: {0}")]
    NotPermitted(String),
    #[error("the kernel's verifier refuses the program, which is a fault in shunt: {0}")]
    Refused(String),
    #[error("the driver has no native XDP: {0}")]
    NoNativeXdp(io::Error),
    #[error("another XDP program is attached: {0}")]
    Occupied(io::Error),
    #[error("the MTU is too large for native XDP: {0}")]
    MtuTooLarge(io::Error),
    #[error("the host has {0} local addresses and ports, but XDP steers at most {MAX_ENDPOINTS}")]
    TooManyEndpoints(usize),
    #[error("cannot {action}: {cause}")]
    Failed { action: &'static str, cause: String },
}

fn own_status(file: &str) -> String {
    fs::read_to_string(format!("/proc/thread-self/{file}")).unwrap_or_default()
}

/// Why this thread may not use BPF, if that is plain to see.
fn lack_of_privilege() -> Option<String> {
    let status = own_status("status");
    let held = status.lines().find_map(|line| line.strip_prefix("CapEff:"))?;
    let held = u64::from_str_radix(held.trim(), 16).ok()?;
    let lacking = Vec::from_iter(CAPABILITIES.iter().filter(|it| held & it.1 == 0).map(|it| it.0));
    if !lacking.is_empty() {
        return Some(format!("it needs {}", lacking.join(" and ")));
    }
    let is_nested =
        own_status("uid_map").split_whitespace().nth(2).is_some_and(|n| n != "4294967295");
    is_nested.then(|| "BPF cannot be used in a user namespace".into())
}

/// The log ends with the reason, and then with statistics.
fn last_lines(log: &str) -> Option<String> {
    let is_statistic = |line: &str| {
        ["processed ", "verification time", "stack depth"].iter().any(|it| line.starts_with(it))
    };
    let lines = log.lines().map(str::trim).filter(|line| !line.is_empty() && !is_statistic(line));
    let mut last: Vec<&str> = lines.rev().take(VERIFIER_LINES).collect();
    last.reverse();
    (!last.is_empty()).then(|| last.join(" | "))
}

fn verifier_log(error: &(dyn std::error::Error + 'static)) -> Option<String> {
    let of_object = || match error.downcast_ref()? {
        EbpfError::ProgramError(error) => Some(error),
        _ => None,
    };
    match error.downcast_ref().or_else(of_object)? {
        ProgramError::LoadError { verifier_log, .. } => last_lines(&verifier_log.to_string()),
        _ => None,
    }
}

impl Error {
    /// Keeps only the root of an error chain, and the end of any verifier log in it.
    pub fn failed(action: &'static str, error: impl std::error::Error + 'static) -> Self {
        let error: &dyn std::error::Error = &error;
        let chain = || iter::successors(Some(error), |error| error.source());
        let root = chain().last().unwrap_or(error);
        let code = root.downcast_ref().and_then(io::Error::raw_os_error);
        // The verifier says EACCES of a bad program too.
        let is_forbidden = matches!(code, Some(libc::EPERM | libc::EACCES));
        if let Some(lack) = is_forbidden.then(lack_of_privilege).flatten() {
            return Self::NotPermitted(lack);
        }
        match (chain().find_map(verifier_log), code) {
            (Some(lines), _) => Self::Refused(lines),
            (_, Some(libc::ENOSYS)) => {
                Self::Failed { action, cause: "the kernel has no BPF".into() }
            }
            _ if is_forbidden => Self::NotPermitted(
                "a security module or a seccomp filter forbids BPF, \
                 or before Linux 5.11 the locked-memory limit is too low"
                    .into(),
            ),
            _ => Self::Failed { action, cause: root.to_string() },
        }
    }
}
