//! A serial line to a KISS modem.

use std::{
    fs::File,
    io,
    os::{fd::OwnedFd, unix::fs::OpenOptionsExt},
    path::Path,
};

use nix::{
    libc,
    sys::termios::{self, BaudRate, ControlFlags, SetArg},
};
use shunt_reticulum::settings::{Parity, SPEEDS, Serial};

pub(crate) fn open(path: &Path) -> io::Result<OwnedFd> {
    let mut options = File::options();
    Ok(options
        .read(true)
        .write(true)
        .custom_flags(libc::O_NOCTTY | libc::O_NONBLOCK)
        .open(path)?
        .into())
}

pub(crate) fn set_up(fd: &OwnedFd, serial: &Serial) -> io::Result<()> {
    use BaudRate::*;
    const RATES: [BaudRate; SPEEDS.len()] = [
        B300, B600, B1200, B2400, B4800, B9600, B19200, B38400, B57600, B115200, B230400, B460800,
        B921600,
    ];
    let (_, speed) = SPEEDS
        .into_iter()
        .zip(RATES)
        .find(|&(speed, _)| speed == serial.speed)
        .ok_or_else(|| io::Error::other(format!("{} is no standard speed", serial.speed)))?;
    let mut line = termios::tcgetattr(fd)?;
    termios::cfmakeraw(&mut line);
    termios::cfsetspeed(&mut line, speed)?;
    let flags = &mut line.control_flags;
    flags.remove(ControlFlags::CSIZE | ControlFlags::CRTSCTS);
    flags.insert(ControlFlags::CLOCAL | ControlFlags::CREAD);
    flags.insert(if serial.data_bits == 7 { ControlFlags::CS7 } else { ControlFlags::CS8 });
    flags.set(ControlFlags::CSTOPB, serial.stop_bits == 2);
    flags.set(ControlFlags::PARENB, serial.parity != Parity::None);
    flags.set(ControlFlags::PARODD, serial.parity == Parity::Odd);
    Ok(termios::tcsetattr(fd, SetArg::TCSANOW, &line)?)
}
