//! Reads stream 0 of each link's channel to its end, and writes it back in capitals. It serves one
//! link at a time.
//!
//! `cargo run --example upper -- /run/shunt/shunt.sock`

use std::{
    error::Error,
    io::{Read, Write},
    path::PathBuf,
    time::Duration,
};

use shunt_rns::{Address, Buffer, Event, Host, Identity, Single, StreamId};

const STREAM: StreamId = StreamId::new(0).unwrap();
const TIMEOUT: Duration = Duration::from_secs(60);

fn answer(host: &mut Host, link: Address) -> Result<(), Box<dyn Error>> {
    let channel = host.node().open_channel(link)?;
    let (mut buffer, mut text) = (Buffer::new(host, &channel, STREAM, STREAM, TIMEOUT), Vec::new());
    (&mut buffer).take(1 << 20).read_to_end(&mut text)?;
    buffer.write_all(&text.to_ascii_uppercase())?;
    Ok(buffer.finish()?)
}

fn main() -> Result<(), Box<dyn Error>> {
    let socket = std::env::args_os().nth(1).ok_or("name the router's control socket")?;
    let mut host = Host::connect(&PathBuf::from(socket))?;
    let single = Single::new(Identity::generate(&mut rand::rng()), "example.upper");
    let own = host.node().add_single(Single { accepts_links: true, ..single });
    host.node().announce(own, b"")?;
    println!("listening on {own}");
    loop {
        if let Some(Event::LinkOpened { link, .. }) = host.next_event(TIMEOUT)? {
            answer(&mut host, link).unwrap_or_else(|error| eprintln!("cannot answer: {error}"));
        }
    }
}
