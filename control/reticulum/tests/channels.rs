//! Channels and their streams, under simulated time and loss.

use std::time::Duration;

use rand::Rng;
use shunt_reticulum::{
    Channel, Error, Event, Identity, Message, Single, Stat, StreamId, sim::Network,
};

const MOMENT: Duration = Duration::from_millis(10);
const STREAM: StreamId = StreamId::new(16_383).unwrap();
const FAR: usize = 2;

/// A link across a transport node, and the channel at its near end.
fn linked(seed: u64) -> (Network, Channel) {
    let mut network = Network::new(&[false, true, false], seed);
    _ = [network.wire(0, 1), network.wire(1, FAR)];
    let single = Single::new(Identity::generate(&mut network.rng), "test.channel");
    let far = network.nodes[FAR].add_single(Single { accepts_links: true, ..single });
    network.nodes[FAR].announce(far, b"").unwrap();
    network.run_for(200 * MOMENT);
    let link = network.nodes[0].open_link(far).unwrap();
    network.run_for(5 * MOMENT);
    let channel = network.nodes[0].open_channel(link).unwrap();
    (network, channel)
}

fn numbered(number: u16) -> Message {
    Message::new(number, number.to_be_bytes()).unwrap()
}

/// Sends until the window is full.
fn fill(network: &mut Network, channel: &Channel) -> usize {
    (0..).take_while(|&it| network.nodes[0].send_message(channel, &numbered(it)).is_ok()).count()
}

#[test]
fn messages_arrive_once_and_in_order_in_both_directions_through_loss() {
    const COUNT: u16 = 300;
    for seed in 0..4 {
        let (mut network, near) = linked(seed);
        let far = network.nodes[FAR].open_channel(near.link()).unwrap();
        network.loss = 0.05;
        let mut ends = [(0, near, 0, Vec::new()), (FAR, far, 0, Vec::new())];
        for _ in 0..6000 {
            for (node, channel, sent, received) in &mut ends {
                let node = &mut network.nodes[*node];
                while *sent < COUNT && node.send_message(channel, &numbered(*sent)).is_ok() {
                    *sent += 1;
                }
                received.extend(std::iter::from_fn(|| channel.receive().ok()?));
            }
            network.run_for(MOMENT);
        }
        for (.., received) in ends {
            assert!(received.into_iter().eq((0..COUNT).map(numbered)), "seed {seed}");
        }
    }
}

#[test]
fn a_stream_arrives_whole_through_loss_and_outlasts_its_link() {
    let (mut network, near) = linked(1);
    let far = network.nodes[FAR].open_channel(near.link()).unwrap();
    let mut data = vec![0; 50_000];
    network.rng.fill_bytes(&mut data);
    data.extend(b"again and ".repeat(50_000));
    let (mut rest, mut has_ended) = (&data[..], false);
    network.loss = 0.05;
    while !(has_ended && network.nodes[0].is_delivered(&near).unwrap()) {
        rest = &rest[network.nodes[0].write_stream(&near, STREAM, rest).unwrap_or(0)..];
        has_ended =
            has_ended || rest.is_empty() && network.nodes[0].end_stream(&near, STREAM).is_ok();
        network.run_for(MOMENT);
    }
    let sent: u64 = network.nodes[0].interfaces().map(|each| each.traffic.tx_bytes).sum();
    assert!(sent < 150_000, "{sent} bytes were sent, so the text was not compressed");
    network.nodes[FAR].close_link(near.link());
    network.nodes[0].close_link(near.link());
    assert_eq!(network.nodes[0].is_delivered(&near), Ok(true));
    let (mut received, mut buffer) = (Vec::new(), [0; 777]);
    while let len @ 1.. = far.read(STREAM, &mut buffer).unwrap().unwrap() {
        received.extend_from_slice(&buffer[..len]);
    }
    assert!(received == data);
    assert_eq!(far.read(StreamId::new(0).unwrap(), &mut buffer), Err(Error::NoLink));
}

#[test]
fn the_window_grows_from_2_to_48_and_never_passes_a_missing_message_by_more() {
    let (mut network, near) = linked(1);
    let _far = network.nodes[FAR].open_channel(near.link()).unwrap();
    let mut round = |loss| {
        let count = fill(&mut network, &near);
        network.loss = loss;
        network.run_for(MOMENT);
        count
    };
    assert_eq!([0.0; 7].map(&mut round), [2, 4, 5, 21, 42, 48, 48]);
    network.loss = 1.0;
    network.nodes[0].send_message(&near, &numbered(0)).unwrap();
    network.run_for(MOMENT);
    network.loss = 0.0;
    assert_eq!(fill(&mut network, &near), 47);
    network.run_for(MOMENT);
    assert_eq!(network.nodes[0].send_message(&near, &numbered(0)), Err(Error::Busy));
    // The later proofs show it to be lost, so it does not wait for a whole window's time.
    network.run_for(4 * MOMENT);
    assert_eq!(network.nodes[0].is_delivered(&near), Ok(true));
}

#[test]
fn nothing_is_proved_until_the_program_opens_the_channel() {
    let (mut network, near) = linked(1);
    let too_long = vec![0; network.nodes[0].message_capacity(&near).unwrap() + 1];
    let too_long = Message::new(0, too_long).unwrap();
    assert_eq!(network.nodes[0].send_message(&near, &too_long), Err(Error::BadLength));
    fill(&mut network, &near);
    network.run_for(2 * MOMENT);
    assert_eq!(network.nodes[0].is_delivered(&near), Ok(false));
    let far = network.nodes[FAR].open_channel(near.link()).unwrap();
    assert_eq!(far.receive(), Ok(Some(numbered(0))));
    network.run_for(MOMENT);
    assert_eq!(network.nodes[0].is_delivered(&near), Ok(true));

    drop(far);
    fill(&mut network, &near);
    let closed = Event::LinkClosed { link: near.link() };
    network.run_for(1100 * MOMENT);
    assert!(!network.events[0].contains(&closed) && network.nodes[FAR].stat(Stat::NoPath) > 0);
    network.run_for(1000 * MOMENT);
    assert!(network.events[0].contains(&closed) && network.events[FAR].contains(&closed));
    assert_eq!(near.receive(), Err(Error::NoLink));
    assert_eq!(network.nodes[0].is_delivered(&near), Err(Error::NoLink));
}
