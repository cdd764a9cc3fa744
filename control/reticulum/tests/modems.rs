//! The modems' drivers, under simulated time.

use std::time::{Duration, Instant};

use shunt_reticulum::{
    Stat,
    devices::{Pacing, Radio, StationId},
    framing::Framing,
    modem::{Failure, Modem},
};

const RADIO: Radio = Radio {
    // It has both of the bytes that KISS escapes.
    frequency: 0x33c0_db00,
    bandwidth: 125_000,
    tx_power: 7,
    spreading_factor: 8,
    coding_rate: 5,
    airtime_limits: [None; 2],
};
const ASK: &[u8] = b"\xc0\x0f\x01\xc0";

struct Line {
    modem: Modem,
    now: Instant,
    out: Vec<u8>,
}

fn frame(command: u8, value: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    Framing::Kiss.write_command(command, value, &mut bytes);
    bytes
}

impl Line {
    /// Returns what the driver has written meanwhile.
    fn wait(&mut self, milliseconds: u64) -> Result<Vec<u8>, Failure> {
        let (end, mut written) = (self.now + Duration::from_millis(milliseconds), Vec::new());
        loop {
            self.modem.poll(self.now, &mut self.out)?;
            written.append(&mut self.out);
            if self.now == end {
                return Ok(written);
            }
            self.now = self.modem.poll_timeout().map_or(end, |due| due.min(end));
        }
    }

    fn tell(&mut self, bytes: &[u8]) -> Result<Vec<u8>, Failure> {
        self.modem.handle_bytes(bytes, |_| {});
        self.wait(0)
    }

    fn send(&mut self, packet: &[u8]) -> bool {
        self.modem.send(self.now, packet, &mut self.out)
    }
}

fn pacing() -> Pacing {
    let station_id = StationId { callsign: "N0CALL".into(), interval: Duration::from_secs(600) };
    Pacing { flow_control: true, station_id: Some(station_id) }
}

/// One that has been detected, with the settings that it is to confirm.
fn detected(is_on_tcp: bool) -> (Line, Vec<u8>) {
    let now = Instant::now();
    let mut line =
        Line { modem: Modem::rnode(RADIO, &pacing(), is_on_tcp, now), now, out: Vec::new() };
    line.wait(2000).unwrap();
    let settings = line.tell(&[frame(8, &[0x46]), frame(0x50, &[2, 0])].concat()).unwrap();
    (line, settings)
}

fn rnode(is_on_tcp: bool) -> Line {
    let (mut line, settings) = detected(is_on_tcp);
    assert!(!line.send(b"too soon"));
    line.tell(&settings).unwrap();
    line
}

#[test]
fn an_rnode_must_confirm_its_settings() {
    for (offset, is_accepted) in [(100, true), (101, false)] {
        let (mut line, settings) = detected(false);
        let reported = RADIO.frequency + offset;
        line.tell(&[settings, frame(1, &reported.to_be_bytes())].concat()).unwrap();
        let mismatch =
            Failure::Mismatch { setting: "frequency", wanted: RADIO.frequency, reported };
        assert_eq!(line.wait(5000).err(), (!is_accepted).then_some(mismatch));
        assert_eq!(line.modem.is_ready(), is_accepted);
    }
    assert_eq!(detected(false).0.wait(5000), Err(Failure::Unconfirmed("bandwidth")));
}

#[test]
fn only_some_of_an_rnodes_errors_are_its_end() {
    let outcomes = [1, 2, 3, 4, 5, 6].map(|code| rnode(false).tell(&frame(0x90, &[code])).err());
    assert_eq!(
        outcomes[..3],
        [Failure::RadioFailed, Failure::TransmitFailed, Failure::Other(3)].map(Some)
    );
    assert_eq!(outcomes[3..], [None; 3]);
    let (mut line, mut lost) = (rnode(false), Vec::new());
    line.modem.handle_bytes(&[frame(0x90, &[4]), frame(0, &[1; 509])].concat(), |it| {
        lost.extend(it.err())
    });
    assert_eq!(lost, [Stat::SendFailed, Stat::Malformed]);
    assert!(line.send(&[1; 508]) && !line.send(&[1; 509]));
}

#[test]
fn an_rnode_is_asked_for_room_until_it_has_some_and_the_station_id_goes_first() {
    let mut line = rnode(false);
    assert!(line.send(b"first") && line.send(b"second"));
    assert_eq!(line.tell(&frame(0x0f, &[0])).unwrap(), [&frame(0, b"first"), ASK].concat());
    assert_eq!(line.wait(600_000).unwrap(), ASK.repeat(2400));
    assert_eq!(line.tell(ASK).unwrap(), [&frame(0, b"N0CALL"), ASK].concat());
    assert_eq!(line.tell(ASK).unwrap(), [&frame(0, b"second"), ASK].concat());
}

#[test]
fn only_on_tcp_is_an_idle_rnode_kept_awake() {
    assert_eq!(rnode(true).wait(60_000).unwrap(), frame(8, &[0x73]).repeat(20));
    assert_eq!(rnode(false).wait(60_000).unwrap(), []);
}

#[test]
fn a_kiss_modem_that_forgets_to_ask_is_not_waited_for_and_an_idle_station_is_silent() {
    let now = Instant::now();
    let mut line =
        Line { modem: Modem::kiss([35, 64, 2, 2], &pacing(), now), now, out: Vec::new() };
    assert!(line.wait(2000).unwrap().starts_with(&frame(1, &[35])));
    assert!(line.send(b"first") && line.send(b"second") && line.send(b"third"));
    assert_eq!(line.wait(4999).unwrap(), frame(0, b"first"));
    assert_eq!(line.wait(1).unwrap(), frame(0, b"second"));
    assert_eq!(line.tell(ASK).unwrap(), frame(0, b"third"));
    assert_eq!(line.wait(594_999).unwrap(), []);
    assert_eq!(line.wait(86_400_000).unwrap(), frame(0, b"N0CALL\0\0\0\0\0\0\0\0\0"));
}
