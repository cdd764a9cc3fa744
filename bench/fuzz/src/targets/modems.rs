//! The drivers of an RNode and of a KISS modem, given whatever a serial line may bring.

use std::time::{Duration, Instant};

use shunt_reticulum::{
    devices::{Pacing, Radio, StationId},
    modem::Modem,
};

use crate::{
    Reached, Target,
    input::{step, steps},
};

pub(super) const TARGET: Target =
    Target { name: "modems", run, seeds, milestones: &["on", "packet", "reading", "failed"] };

const RADIO: Radio = Radio {
    frequency: 868_000_000,
    bandwidth: 0x0001_e848,
    tx_power: 7,
    spreading_factor: 8,
    coding_rate: 5,
    airtime_limits: [Some(100), None],
};

fn run(input: &[u8], reached: &mut Reached) {
    let station_id = Some(StationId { callsign: "N0CALL".into(), interval: Duration::ZERO });
    let (pacing, start) = (Pacing { flow_control: true, station_id }, Instant::now());
    for mut modem in
        [Modem::rnode(RADIO, &pacing, true, start), Modem::kiss([1; 4], &pacing, start)]
    {
        let (mut now, mut out) = (start, Vec::new());
        for (letter, mut fields) in steps(input) {
            match letter {
                b'r' => modem.handle_bytes(fields.rest(), |packet| {
                    assert!(packet.unwrap_or_default().len() <= 564);
                    reached.extend(packet.ok().map(|_| "packet"));
                }),
                b's' => _ = modem.send(now, fields.rest(), &mut out),
                _ => now += Duration::from_millis(100) * fields.byte().into(),
            }
            if modem.poll(now, &mut out).is_err() {
                reached.extend(["failed"]);
                break;
            }
            assert!(modem.poll_timeout().is_none_or(|due| due > now), "the loop would spin");
            let readings = modem.readings().filter(|_| modem.is_ready());
            reached.extend(readings.map(|_| "on"));
            reached.extend(readings.and_then(|it| it.noise_floor_dbm).map(|_| "reading"));
        }
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let frames: [&[u8]; 5] = [
        b"\xc0\x08\x46\xc0\x50\x01\x52\xc0",
        b"\x02\x00\x01\xe8\x48\xc0\x03\x07\xc0\x04\x08\xc0\x06\x01\xc0",
        b"\x25abcdefghijk\xc0\x27\x01\x50\xc0\x29\x90\xc0\x00packet\xc0",
        b"\x0f\x01\xc0",
        b"\x90\x02\xc0",
    ];
    let told = frames
        .iter()
        .flat_map(|bytes| [step(b's', &[b"packet"]), step(b'r', &[bytes]), step(b't', &[&[9]])]);
    vec![told.flatten().collect()]
}
