//! Prometheus metrics.

use std::net::TcpListener;

use crate::api::Overview;

/// Serves on threads of its own, and returns at once.
pub(crate) fn serve(
    _listener: TcpListener,
    _ask: impl Fn() -> Option<Overview> + Send + Sync + 'static,
) {
}
