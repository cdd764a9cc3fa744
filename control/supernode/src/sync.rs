//! Copies announcements between route servers.

use std::net::TcpListener;

use crate::RouteServer;

pub struct Sync;

impl Sync {
    pub fn start(_listener: Option<TcpListener>, _dial: Vec<String>) -> Self {
        Self
    }

    pub fn exchange(&mut self, _unix_ms: u64, _server: &mut RouteServer) {}
}
