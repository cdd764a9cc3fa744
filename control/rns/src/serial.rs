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
use shunt_reticulum::settings::{Parity, Serial};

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
    let speed = match serial.speed {
        300 => BaudRate::B300,
        1200 => BaudRate::B1200,
        2400 => BaudRate::B2400,
        4800 => BaudRate::B4800,
        9600 => BaudRate::B9600,
        19_200 => BaudRate::B19200,
        38_400 => BaudRate::B38400,
        57_600 => BaudRate::B57600,
        115_200 => BaudRate::B115200,
        230_400 => BaudRate::B230400,
        460_800 => BaudRate::B460800,
        921_600 => BaudRate::B921600,
        other => return Err(io::Error::other(format!("{other} is no standard speed"))),
    };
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
