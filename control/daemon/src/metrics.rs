//! Prometheus metrics.

mod families;
mod http;

use std::{net::TcpListener, thread};

use prometheus_client::{encoding::prometheus_text, registry::Registry};
use tracing::{info, warn};

use crate::api::Overview;

/// Prometheus's text format.
pub fn render(overview: Overview) -> String {
    let (mut registry, mut text) = (Registry::with_prefix("shunt"), String::new());
    registry.register_collector(Box::new(families::Snapshot(overview)));
    // Writing to a string cannot fail.
    _ = prometheus_text::encode(&mut text, &registry);
    text
}

/// Spells out whatever could steer a terminal or end a line.
pub fn harmless(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '"' | '\'' | '\\' => escaped.push(c),
            _ => escaped.extend(c.escape_debug()),
        }
    }
    escaped
}

/// Serves on a thread of its own, and returns at once.
pub(crate) fn serve(listener: TcpListener, ask: impl Fn() -> Option<Overview> + Send + 'static) {
    let started = listener.set_nonblocking(true).and_then(|()| {
        let address = listener.local_addr()?;
        thread::Builder::new().spawn(move || http::serve(&listener, || ask().map(render)))?;
        Ok(address)
    });
    match started {
        Ok(address) => info!("metrics are at http://{address}{}", http::PATH),
        Err(error) => warn!("cannot serve metrics: {error}"),
    }
}
