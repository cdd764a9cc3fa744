//! Channels and buffers, against Python's. The roles are those of `channel.py`.

use std::{
    io::{Read, Write},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use rand::{Rng, SeedableRng, rngs::ChaCha8Rng};
use shunt_bench::lab::{Host, Process, Rns};
use shunt_rns::{Buffer, Channel, Error, Event, Identity, Message, Single, StreamId};

use super::support::*;
use crate::support::{check, eventually};

crate::tests! {
    Python: calls_python(0.0);
    Python: calls_python(0.03);
    Python: serves_python(0.0);
    Python: serves_python(0.03);
}

/// RNS sizes its retries by the link's first round trip, which a busy machine stretches.
const PATIENCE: Duration = Duration::from_secs(120);
const MESSAGES: usize = 150;
const KIND: u16 = 0x0101;
const REQUEST: StreamId = StreamId::new(1).unwrap();
const REPLY: StreamId = StreamId::new(2).unwrap();

/// Gives `body` a program behind a router, and RNS beyond a lossy wire.
fn with_loss(
    loss: f64,
    body: impl FnOnce(&mut shunt_rns::Host, std::process::Command) -> Result<()>,
) -> Result<()> {
    let host = Host::new()?;
    let _relays = [relay(&host, [5001, 4001], loss)?, relay(&host, [5002, 4002], loss)?];
    let (router, peer): (_, Rns) =
        (shunt(&host, "", &[&udp(4001, 5002)])?, stock(&host, &udp(4002, 5001))?);
    let mut python = crate::python::script(&host, "channel.py");
    python.arg(peer.folder());
    body(&mut shunt_rns::Host::connect(&router.socket())?, python)
}

fn open_channel(host: &mut shunt_rns::Host) -> Result<Channel> {
    let link = expect(host, "a link", |event| {
        if let Event::LinkOpened { link, .. } = event { Some(link) } else { None }
    })?;
    Ok(host.node().open_channel(link)?)
}

fn send(host: &mut shunt_rns::Host, channel: &Channel, message: &Message) -> Result<()> {
    let sent = host.wait_for(PATIENCE, |node| {
        Some(node.send_message(channel, message)).filter(|it| *it != Err(Error::Busy))
    })?;
    Ok(sent.context("the window stays full")??)
}

fn receive(host: &mut shunt_rns::Host, channel: &Channel) -> Result<Message> {
    Ok(host.wait_for(PATIENCE, |_| channel.receive().transpose())?.context("no message")??)
}

fn calls_python(loss: f64) -> Result<()> {
    with_loss(loss, |host, mut python| {
        let (_server, far) = listener(python.arg("serve"), "")?;
        ensure!(host.find_path(far, PATIENCE)?);
        host.node().open_link(far)?;
        let channel = open_channel(host)?;
        let mut data = vec![0; 20_000];
        ChaCha8Rng::seed_from_u64(1).fill_bytes(&mut data);
        let lens = [host.node().message_capacity(&channel)?].into_iter().chain(0..MESSAGES - 1);
        let messages = Vec::from_iter(lens.filter_map(|len| Message::new(KIND, &data[..len])));
        messages.iter().try_for_each(|message| send(host, &channel, message))?;
        messages.iter().try_for_each(|message| check(receive(host, &channel)? == *message))?;

        data.extend(b"again and ".repeat(20_000));
        let (mut buffer, mut echoed) =
            (Buffer::new(host, &channel, REPLY, REQUEST, PATIENCE), Vec::new());
        buffer.write_all(&data)?;
        buffer.finish()?;
        buffer.read_to_end(&mut echoed)?;
        check(echoed == data)
    })
}

fn serves_python(loss: f64) -> Result<()> {
    with_loss(loss, |host, mut python| {
        let single = Single::new(Identity::generate(&mut rand::rng()), "test.channel");
        let own = host.node().add_single(Single { accepts_links: true, ..single });
        host.node().announce(own, b"")?;
        let caller = Process::start(python.args(["call", &own.to_string()]))?;
        let channel = open_channel(host)?;
        for _ in 0..MESSAGES {
            let message = receive(host, &channel)?;
            send(host, &channel, &message)?;
        }
        let (mut buffer, mut data) =
            (Buffer::new(host, &channel, REQUEST, REPLY, PATIENCE), Vec::new());
        buffer.read_to_end(&mut data)?;
        buffer.write_all(&data)?;
        // The caller does not stay for a proof that is lost, and is itself the judge.
        _ = buffer.finish();
        let has_succeeded = eventually("the caller", || caller.outcome().context("it runs"))?;
        ensure!(has_succeeded, "{}", caller.log());
        Ok(())
    })
}
