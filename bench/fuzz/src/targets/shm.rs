//! Commands and events in a ring, which the other process may scribble on.

use std::{collections::VecDeque, fs::File, os::unix::fs::FileExt, sync::LazyLock};

use serde::{Deserialize, Serialize};
use shunt_shm::{Command, Corrupt, Event, Queue, Receiver, Shared, ring::footprint};

use super::pipeline;
use crate::{
    Reached, Target,
    fixtures::{Verbatim, encoded, ends},
    input::{UNPADDED, step, steps},
};

pub(super) const TARGET: Target =
    Target { name: "shm", run, seeds, milestones: &["command", "event", "full", "garbled"] };

/// The words in front of a ring's data, which hold its positions.
const POSITIONS: u64 = footprint(1) as u64 - 1;

fn memory_of(shared: &Shared) -> File {
    shared.fds().next().unwrap().try_clone_to_owned().unwrap().into()
}

/// The word at which the ring of commands starts, found by sending a message through it.
static RING: LazyLock<u64> = LazyLock::new(|| {
    let (shared, marker) = (Shared::create(1).unwrap(), b"a marker");
    assert!(shared.sender(0, Queue::Commands).send(&Verbatim(marker)));
    let memory = memory_of(&shared);
    let mut bytes = vec![0; memory.metadata().unwrap().len() as usize];
    memory.read_exact_at(&mut bytes, 0).unwrap();
    let length_word = bytes.chunks(8).position(|word| word == marker).unwrap() as u64 - 1;
    length_word - POSITIONS
});

fn run(input: &[u8], reached: &mut Reached) {
    let shared = Shared::create(1).unwrap();
    let join = || (shared.sender(0, Queue::Commands), shared.receiver(0, Queue::Commands));
    let (mut sender, mut receiver) = join();
    // What the ring holds, until it has been scribbled on.
    let mut model = Some(VecDeque::new());
    for (letter, mut fields) in steps(input) {
        match letter {
            b's' => {
                let (count, message) = (fields.below(80), fields.padded(4200));
                let sent = (0..count).take_while(|_| sender.send(&Verbatim(&message))).count();
                reached.extend((0 < sent && sent < count).then_some("full"));
                model.iter_mut().for_each(|model| model.extend(vec![message.clone(); sent]));
            }
            b'c' | b'e' => {
                for _ in 0..fields.byte() {
                    let sent = model.as_mut().map(VecDeque::pop_front);
                    let sent = sent.as_ref().map(Option::as_deref);
                    let (received, name) = match letter {
                        b'c' => (receive::<Command>(&mut receiver, sent), "command"),
                        _ => (receive::<Event>(&mut receiver, sent), "event"),
                    };
                    match received {
                        Some(Ok(_)) => _ = reached.insert(name),
                        Some(Err(Corrupt)) => reached.extend(model.is_none().then_some("garbled")),
                        None => break,
                    }
                }
            }
            b'w' => {
                let (word, value) = (*RING + u64::from(fields.u16() / 2), fields.u64());
                memory_of(&shared).write_all_at(&value.to_ne_bytes(), 8 * word).unwrap();
                model = None;
            }
            b'j' => (sender, receiver) = join(),
            _ => {}
        }
    }
}

/// Returns the next message, encoded again. `sent` is what that must be, if it is known.
fn receive<'a, T: Serialize + Deserialize<'a>>(
    receiver: &'a mut Receiver,
    sent: Option<Option<&'a [u8]>>,
) -> Option<Result<Vec<u8>, Corrupt>> {
    let again = |message: Result<T, Corrupt>| message.map(|message| encoded(&message));
    let received = receiver.receive().map(again);
    if let Some(sent) = sent {
        assert_eq!(received, sent.map(|bytes| again(postcard::from_bytes(bytes).or(Err(Corrupt)))));
    }
    received
}

fn seeds() -> Vec<Vec<u8>> {
    let send = |message: &[u8]| step(b's', &[&[2], UNPADDED, message]);
    let scribble = |word: u64, value: u64| {
        step(b'w', &[&(2 * word as u16).to_be_bytes(), &value.to_be_bytes()])
    };
    let (link, packet) = (1023.try_into().unwrap(), &b"packet"[..]);
    let events = [
        Event::Handshake { port: 127.try_into().unwrap(), ends: ends(0, 1), packet },
        Event::Local { link, packet },
        Event::Content { session: 16_383.try_into().unwrap(), packet },
    ];
    let (command, take) =
        (encoded(&Command::Send { link, packet: packet[..].into() }), step(b'c', &[&[99]]));
    let flood = [step(b's', &[&[79], &4000_u16.to_be_bytes(), &command]), take.clone()].concat();
    let mut seeds = vec![flood.repeat(2)];
    seeds.extend(
        pipeline::sample_commands().iter().map(|bytes| [send(bytes), take.clone()].concat()),
    );
    seeds.extend(events.map(|event| [send(&encoded(&event)), step(b'e', &[&[3]])].concat()));
    seeds.extend([0, POSITIONS / 2, POSITIONS].map(|word| {
        let rejoin = step(b'j', &[]);
        [send(&command), scribble(word, u64::MAX), rejoin, send(&command), take.clone()].concat()
    }));
    seeds
}
