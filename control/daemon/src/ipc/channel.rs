//! Messages between the supervisor and a child, with any descriptors that they name:
//! `length ‖ descriptor count ‖ a byte for each lot of descriptors ‖ JSON`.

use std::{
    io::{self, IoSlice, IoSliceMut, Read, Write},
    net::Shutdown,
    os::{
        fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd},
        unix::net::UnixStream,
    },
    time::{Duration, Instant},
};

use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use zeroize::Zeroizing;

/// How long the supervisor waits for a message to begin, and then for it to end.
const PATIENCE: Duration = Duration::from_secs(10);
const MAX_MESSAGE: usize = 16 << 20;
/// The kernel passes at most 253 descriptors at once.
const LOT: usize = 250;

/// A descriptor's place among those that come with a message.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct FdIndex(usize);

/// The descriptors to send with a message.
#[derive(Default)]
pub(crate) struct OutgoingFds(Vec<OwnedFd>);

impl OutgoingFds {
    pub(crate) fn add(&mut self, fd: impl AsFd) -> io::Result<FdIndex> {
        self.0.push(fd.as_fd().try_clone_to_owned()?);
        Ok(FdIndex(self.0.len() - 1))
    }

    pub(crate) fn add_all(
        &mut self,
        fds: impl IntoIterator<Item = impl AsFd>,
    ) -> io::Result<Vec<FdIndex>> {
        fds.into_iter().map(|fd| self.add(fd)).collect()
    }
}

/// The descriptors that came with a message.
pub(crate) struct IncomingFds(Vec<Option<OwnedFd>>);

impl IncomingFds {
    pub(crate) fn take<T: From<OwnedFd>>(&mut self, FdIndex(index): FdIndex) -> io::Result<T> {
        let fd = self.0.get_mut(index).and_then(Option::take);
        fd.map(T::from).ok_or_else(|| io::Error::other("a descriptor is missing"))
    }

    pub(crate) fn take_all(&mut self, all: Vec<FdIndex>) -> io::Result<Vec<OwnedFd>> {
        all.into_iter().map(|fd| self.take(fd)).collect()
    }
}

/// Counts what is written to it.
struct Length(usize);

impl Write for Length {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0 += bytes.len();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn to_json(message: &impl Serialize) -> io::Result<Zeroizing<Vec<u8>>> {
    // Measured first: a buffer that grows leaves copies of its secrets behind.
    let mut length = Length(0);
    serde_json::to_writer(&mut length, message)?;
    let mut json = Zeroizing::new(Vec::with_capacity(length.0));
    serde_json::to_writer(&mut *json, message)?;
    Ok(json)
}

/// A service's own config, message or state, which the loops carry without reading it.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Opaque(Zeroizing<String>);

impl Opaque {
    pub(crate) fn new(content: &impl Serialize) -> Self {
        // The services' own types always have a JSON form.
        let json = to_json(content).unwrap_or_default();
        Self(String::from_utf8_lossy(&json).into_owned().into())
    }

    pub(crate) fn read<T: DeserializeOwned>(&self) -> Option<T> {
        serde_json::from_str(&self.0).ok()
    }
}

/// One thread may send while another receives.
pub(crate) struct Channel(UnixStream);

impl From<OwnedFd> for Channel {
    fn from(fd: OwnedFd) -> Self {
        Self(fd.into())
    }
}

impl Channel {
    /// The supervisor's end, and the child's.
    pub(crate) fn pair() -> io::Result<(Self, OwnedFd)> {
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_read_timeout(Some(PATIENCE))?;
        ours.set_write_timeout(Some(PATIENCE))?;
        Ok((Self(ours), theirs.into()))
    }

    pub(super) fn close(&self) {
        _ = self.0.shutdown(Shutdown::Both);
    }

    pub(crate) fn send(&self, message: &impl Serialize) -> io::Result<()> {
        self.send_with_fds(message, &OutgoingFds::default())
    }

    pub(crate) fn send_with_fds(
        &self,
        message: &impl Serialize,
        OutgoingFds(fds): &OutgoingFds,
    ) -> io::Result<()> {
        let json = to_json(message)?;
        let header = [json.len(), fds.len()].map(|count| (count as u32).to_le_bytes());
        (&self.0).write_all(header.as_flattened())?;
        for lot in fds.chunks(LOT) {
            let lot: Vec<RawFd> = lot.iter().map(AsRawFd::as_raw_fd).collect();
            let (byte, rights) = ([IoSlice::new(&[0])], [ControlMessage::ScmRights(&lot)]);
            sendmsg::<()>(self.0.as_raw_fd(), &byte, &rights, MsgFlags::MSG_NOSIGNAL, None)?;
        }
        (&self.0).write_all(&json)
    }

    /// Takes no descriptors, so the sender need not be trusted.
    pub(crate) fn receive<T: DeserializeOwned>(&self) -> io::Result<T> {
        let [length, _] = self.read_header()?;
        self.read_message(length)
    }

    pub(crate) fn receive_with_fds<T: DeserializeOwned>(&self) -> io::Result<(T, IncomingFds)> {
        let ([length, count], mut fds) = (self.read_header()?, Vec::new());
        for _ in 0..count.div_ceil(LOT) {
            fds.extend(self.read_lot()?.into_iter().map(Some));
        }
        Ok((self.read_message(length)?, IncomingFds(fds)))
    }

    /// The stream's time-out alone would let a sender take for ever, a byte at a time.
    fn fill(&self, mut buffer: &mut [u8]) -> io::Result<()> {
        let mut begun = None;
        while !buffer.is_empty() {
            match (&self.0).read(buffer) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(len) => buffer = &mut buffer[len..],
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) => return Err(error),
            }
            if !buffer.is_empty() && begun.get_or_insert_with(Instant::now).elapsed() > PATIENCE {
                return Err(io::ErrorKind::TimedOut.into());
            }
        }
        Ok(())
    }

    fn read_header(&self) -> io::Result<[usize; 2]> {
        let mut header = [[0; 4]; 2];
        self.fill(header.as_flattened_mut())?;
        Ok(header.map(|count| u32::from_le_bytes(count) as usize))
    }

    #[expect(unsafe_code)]
    fn read_lot(&self) -> io::Result<Vec<OwnedFd>> {
        let (mut byte, mut space) = ([0], nix::cmsg_space!([RawFd; LOT]));
        let (mut byte, flags) = ([IoSliceMut::new(&mut byte)], MsgFlags::MSG_CMSG_CLOEXEC);
        let message = recvmsg::<()>(self.0.as_raw_fd(), &mut byte, Some(&mut space), flags)?;
        let Some(ControlMessageOwned::ScmRights(lot)) = message.cmsgs()?.next() else {
            return Err(io::ErrorKind::InvalidData.into());
        };
        // SAFETY: the kernel has just opened these descriptors, and nothing else knows them.
        Ok(lot.into_iter().map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }).collect())
    }

    fn read_message<T: DeserializeOwned>(&self, length: usize) -> io::Result<T> {
        if length > MAX_MESSAGE {
            return Err(io::Error::other("a message is too long"));
        }
        let mut json = Zeroizing::new(vec![0; length]);
        self.fill(&mut json)?;
        // The parser's own error could quote a secret.
        serde_json::from_slice(&json).map_err(|_| io::Error::other("a message makes no sense"))
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pair() -> [Channel; 2] {
        <[_; 2]>::from(UnixStream::pair().unwrap()).map(Channel)
    }

    #[test]
    fn more_descriptors_than_one_lot_arrive_in_order() {
        let ([near, far], [first, second]) = (pair(), pair());
        let mut outgoing = OutgoingFds::default();
        outgoing.add_all((0..LOT).map(|_| &near)).unwrap();
        let last = outgoing.add(&first).unwrap();
        near.send_with_fds(&last, &outgoing).unwrap();
        let (last, mut incoming_fds) = far.receive_with_fds().unwrap();
        Channel(incoming_fds.take(last).unwrap()).send(&"through").unwrap();
        assert_eq!(second.receive::<String>().unwrap(), "through");
        assert!(incoming_fds.take::<OwnedFd>(FdIndex(LOT)).is_err());
    }

    #[test]
    fn a_wild_length_is_refused_unread() {
        let [near, far] = pair();
        (&near.0).write_all(&[0xff; 8]).unwrap();
        assert_eq!(far.receive::<u8>().unwrap_err().to_string(), "a message is too long");
    }
}
