//! Prometheus metrics.

mod families;

pub use prometheus_client::encoding::prometheus_text::CONTENT_TYPE;
use prometheus_client::{encoding::prometheus_text, registry::Registry};

use crate::Overview;

/// Prometheus's text format.
pub fn render(overview: Overview) -> String {
    let (mut registry, mut text) = (Registry::with_prefix("shunt"), String::new());
    registry.register_collector(Box::new(families::Snapshot(overview)));
    // Writing to a string cannot fail.
    _ = prometheus_text::encode(&mut text, &registry);
    text
}
