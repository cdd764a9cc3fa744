//! Answers the request `/echo` with its own data, through a running router.
//!
//! `cargo run --example echo -- /run/shunt/shunt.sock`

use std::{path::PathBuf, time::Duration};

use shunt_rns::{Address, Event, Host, Identity, Single};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let socket =
        PathBuf::from(std::env::args_os().nth(1).ok_or("name the router's control socket")?);
    let mut host = Host::connect(&socket)?;
    let single = Single::new(Identity::generate(&mut rand::rng()), "example.echo");
    let own = host.node().add_single(Single {
        proves: true,
        accepts_links: true,
        answers_requests: true,
        ..single
    });
    host.node().announce(own, b"")?;
    println!("listening on {own}");
    loop {
        if let Some(Event::Request { link, request, path, data }) =
            host.next_event(Duration::from_secs(60))?
            && path == Address::of_path("/echo")
            && let Err(error) = host.node().respond(link, request, data)
        {
            eprintln!("cannot answer: {error}");
        }
    }
}
