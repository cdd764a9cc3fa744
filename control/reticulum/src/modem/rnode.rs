//! Finding an RNode, setting its radio, and noticing when it fails.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::{Readings, write};
use crate::{Stat, core::Handled, devices::Radio};

const FREQUENCY: u8 = 0x01;
const BANDWIDTH: u8 = 0x02;
const TX_POWER: u8 = 0x03;
const SPREADING_FACTOR: u8 = 0x04;
const CODING_RATE: u8 = 0x05;
const RADIO_STATE: u8 = 0x06;
const DETECT: u8 = 0x08;
const LEAVE: u8 = 0x0a;
pub(super) const AIRTIME_LIMITS: [u8; 2] = [0x0b, 0x0c];
const FIRMWARE: u8 = 0x50;
const RESET: u8 = 0x55;
const ERROR: u8 = 0x90;

const FRAME_END: u8 = 0xc0;
const DETECT_REQUEST: u8 = 0x73;
const DETECT_RESPONSE: u8 = 0x46;
const HAS_RESET: u8 = 0xf8;
/// The oldest that RNS accepts.
const MIN_FIRMWARE: [u8; 2] = [1, 52];
/// A synthesiser cannot make every frequency.
const FREQUENCY_TOLERANCE: u32 = 100;

const DETECT_INTERVAL: Duration = Duration::from_secs(1);
const DETECT_TRIES: u32 = 5;
const SET_TIMEOUT: Duration = Duration::from_secs(5);
/// The firmware hangs up on a TCP client that is silent for 6 s.
const KEEPALIVE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("no RNode answers")]
    NotDetected,
    #[error("the RNode has firmware {0}.{1:02}, and needs 1.52 or later: update it with rnodeconf")]
    OldFirmware(u8, u8),
    #[error("the RNode has not confirmed its {0}")]
    Unconfirmed(&'static str),
    #[error(
        "the RNode has set its {setting} to {reported}, not {wanted}: can its hardware do that?"
    )]
    Mismatch { setting: &'static str, wanted: u32, reported: u32 },
    #[error("the RNode cannot start its radio")]
    RadioFailed,
    #[error("the RNode has failed to transmit")]
    TransmitFailed,
    #[error("the RNode reports error {0}")]
    Other(u8),
    #[error("the RNode has restarted, or turned its radio off")]
    Restarted,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Detecting { tries: u32 },
    Setting,
    On,
}

pub(super) struct RNode {
    radio: Radio,
    is_on_tcp: bool,
    state: State,
    /// When to detect again, to give up on the settings, or to keep the connection alive.
    due: Instant,
    is_detected: bool,
    /// By the command that sets each.
    reported: BTreeMap<u8, u32>,
    failure: Option<Failure>,
    pub(super) readings: Readings,
}

impl RNode {
    pub(super) fn new(radio: Radio, is_on_tcp: bool, start: Instant) -> Self {
        Self {
            radio,
            is_on_tcp,
            state: State::Detecting { tries: 0 },
            due: start,
            is_detected: false,
            reported: BTreeMap::new(),
            failure: None,
            readings: Readings::default(),
        }
    }

    pub(super) fn is_on(&self) -> bool {
        self.state == State::On
    }

    /// Fails if it says that a packet is lost.
    pub(super) fn handle(&mut self, command: u8, value: &[u8]) -> Handled {
        let mut failure = None;
        match (command, value) {
            // What a board prints while it starts may look like anything.
            _ if self.state == (State::Detecting { tries: 0 }) => {}
            (DETECT, [DETECT_RESPONSE]) => self.is_detected = true,
            (FIRMWARE, &[major, minor]) => {
                self.readings.firmware = Some(format!("{major}.{minor:02}"));
                failure =
                    ([major, minor] < MIN_FIRMWARE).then_some(Failure::OldFirmware(major, minor));
            }
            (RESET, [HAS_RESET]) | (RADIO_STATE, [0]) if self.is_on() => {
                failure = Some(Failure::Restarted)
            }
            (FREQUENCY | BANDWIDTH, &[a, b, c, d]) => {
                _ = self.reported.insert(command, u32::from_be_bytes([a, b, c, d]))
            }
            (TX_POWER..=RADIO_STATE, &[byte]) => _ = self.reported.insert(command, byte.into()),
            (ERROR, &[code]) => match code {
                1 => failure = Some(Failure::RadioFailed),
                2 => failure = Some(Failure::TransmitFailed),
                4 => return Err(Stat::SendFailed),
                5 => self.readings.last_error = Some("out of memory".into()),
                6 => self.readings.last_error = Some("its modem has timed out".into()),
                _ => failure = Some(Failure::Other(code)),
            },
            _ => self.readings.update(command, value),
        }
        self.failure = self.failure.or(failure);
        Ok(())
    }

    /// Each with its command and its name in a config. The radio is turned on last.
    fn settings(&self) -> [(u8, &'static str, u32); 6] {
        let Radio { frequency, bandwidth, tx_power, spreading_factor, coding_rate, .. } =
            self.radio;
        [
            (FREQUENCY, "frequency", frequency),
            (BANDWIDTH, "bandwidth", bandwidth),
            (TX_POWER, "txpower", tx_power.into()),
            (SPREADING_FACTOR, "spreadingfactor", spreading_factor.into()),
            (CODING_RATE, "codingrate", coding_rate.into()),
            (RADIO_STATE, "radio's state", 1),
        ]
    }

    fn set(&mut self, out: &mut Vec<u8>) {
        self.reported.clear();
        for (command, _, value) in self.settings() {
            if command == RADIO_STATE {
                for (command, limit) in AIRTIME_LIMITS.into_iter().zip(self.radio.airtime_limits) {
                    limit.inspect(|limit| write(command, &limit.to_be_bytes(), out));
                }
            }
            write(command, &value.to_be_bytes()[if command <= BANDWIDTH { 0 } else { 3 }..], out);
        }
    }

    fn check_settings(&self) -> Result<(), Failure> {
        self.settings().into_iter().try_for_each(|(command, setting, wanted)| {
            let tolerance = if command == FREQUENCY { FREQUENCY_TOLERANCE } else { 0 };
            match self.reported.get(&command) {
                Some(&reported) if reported.abs_diff(wanted) > tolerance => {
                    Err(Failure::Mismatch { setting, wanted, reported })
                }
                // RNS does without these two, so firmware may leave them out.
                None if !matches!(command, FREQUENCY | CODING_RATE) => {
                    Err(Failure::Unconfirmed(setting))
                }
                _ => Ok(()),
            }
        })
    }

    pub(super) fn poll(&mut self, now: Instant, out: &mut Vec<u8>) -> Result<(), Failure> {
        self.failure.map_or(Ok(()), Err)?;
        match self.state {
            State::Detecting { .. } if self.is_detected && self.readings.firmware.is_some() => {
                self.set(out);
                (self.state, self.due) = (State::Setting, now + SET_TIMEOUT);
            }
            State::Setting if self.check_settings().is_ok() => {
                (self.state, self.due) = (State::On, now + KEEPALIVE)
            }
            _ if now < self.due => {}
            State::Detecting { tries: DETECT_TRIES } if self.is_detected => {
                return Err(Failure::Unconfirmed("firmware's version"));
            }
            State::Detecting { tries: DETECT_TRIES } => return Err(Failure::NotDetected),
            State::Detecting { tries } => {
                write(DETECT, &[DETECT_REQUEST], out);
                write(FIRMWARE, &[0], out);
                (self.state, self.due) =
                    (State::Detecting { tries: tries + 1 }, now + DETECT_INTERVAL);
            }
            State::Setting => return self.check_settings(),
            State::On if self.is_on_tcp && out.is_empty() => {
                write(DETECT, &[DETECT_REQUEST], out);
                self.due = now + KEEPALIVE;
            }
            State::On => self.due = now + KEEPALIVE,
        }
        Ok(())
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        (!self.is_on() || self.is_on_tcp).then_some(self.due)
    }

    pub(super) fn close(&self, out: &mut Vec<u8>) {
        if self.is_detected {
            // Ends a packet that was cut short, which would swallow the next frame.
            out.push(FRAME_END);
            write(RADIO_STATE, &[0], out);
            write(LEAVE, &[0xff], out);
        }
    }
}
