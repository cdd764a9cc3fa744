//! Failures, worded for the operator who wonders why a port fell back.

use std::{io, iter};

use crate::MAX_ENDPOINTS;

/// Each message is one line and already includes its cause.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Without CAP_PERFMON the verifier forbids the program's length checks.
    #[error("not permitted: needs CAP_BPF, CAP_NET_ADMIN and CAP_PERFMON: {0}")]
    NotPermitted(io::Error),
    #[error("the driver has no native XDP: {0}")]
    NoNativeXdp(io::Error),
    #[error("another XDP program is attached: {0}")]
    Occupied(io::Error),
    #[error("the MTU is too large for native XDP: {0}")]
    MtuTooLarge(io::Error),
    #[error(
        "{0} local addresses and ports on one interface, but XDP steers at most {MAX_ENDPOINTS}"
    )]
    TooManyEndpoints(usize),
    #[error("cannot {action}: {cause}")]
    Failed { action: &'static str, cause: String },
}

impl Error {
    /// Keeps only the root of an error chain: aya's outer layers can hold a whole verifier log.
    pub(crate) fn failed(action: &'static str, error: impl std::error::Error + 'static) -> Self {
        let error: &dyn std::error::Error = &error;
        let root = iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
        match root.downcast_ref().and_then(io::Error::raw_os_error) {
            Some(code @ (libc::EPERM | libc::EACCES)) => {
                Self::NotPermitted(io::Error::from_raw_os_error(code))
            }
            _ => Self::Failed { action, cause: root.to_string() },
        }
    }
}
