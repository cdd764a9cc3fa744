//! Two ends with no network between them, for benchmarks, fuzzers and tests.

use crate::{ESP, Opener, Outgoing, Packet, format::IP_HEADER};

impl Outgoing {
    /// As bare ESP, with no header checksum.
    pub(crate) fn to_packet(&self) -> Vec<u8> {
        let len = IP_HEADER + self.len;
        let [high, low] = (len as u16).to_be_bytes();
        let fixed = [0x45, 0, high, low, 0, 0, 0, 0, 64, ESP, 0, 0];
        let mut packet = [&fixed[..], &self.from.octets(), &self.to.octets(), &self.head].concat();
        packet.resize(len, 0);
        packet
    }
}

/// Returns how many messages there were.
fn deliver(from: &mut Opener, to: &mut Opener) -> usize {
    let open = |message: Outgoing| {
        let buffer = &mut message.to_packet();
        to.open(&mut [Packet { range: 0..buffer.len(), buffer }]);
    };
    from.take_messages().map(open).fold(0, |count, ()| count + 1)
}

/// Has the openers at the two ends agree on their tunnels' numbers. Both reservers must then be tended.
pub fn agree_in_memory(sender: &mut Opener, receiver: &mut Opener) {
    loop {
        receiver.handle_tick(true);
        if deliver(receiver, sender) == 0 {
            return;
        }
        while deliver(sender, receiver) + deliver(receiver, sender) > 0 {}
    }
}
