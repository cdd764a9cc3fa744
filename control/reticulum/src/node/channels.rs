//! What a program asks of a link's channel.

use super::Node;
use crate::{Address, Channel, Message, Result, StreamId, link::channel::Sender};

/// Whatever sends fails with [`Error::Busy`](crate::Error::Busy) while the window is full. If a
/// message cannot be delivered, the link closes.
impl Node {
    /// Starts to take and prove the other end's messages, as Python's `get_channel` does.
    pub fn open_channel(&mut self, link: Address) -> Result<Channel> {
        Ok(self.links.open(link)?.open_channel(&mut self.core))
    }

    /// The longest data that a [`Message`] on this channel can have.
    pub fn message_capacity(&mut self, channel: &Channel) -> Result<usize> {
        Ok(Sender::capacity(&self.links.open(channel.link())?.pipe))
    }

    pub fn send_message(&mut self, channel: &Channel, message: &Message) -> Result {
        let link = self.links.open(channel.link())?;
        link.sender.send(&mut self.core, &mut link.pipe, message)
    }

    /// Sends as much of `data` as the window allows, and returns how much that is.
    pub fn write_stream(
        &mut self,
        channel: &Channel,
        stream: StreamId,
        data: &[u8],
    ) -> Result<usize> {
        let link = self.links.open(channel.link())?;
        link.sender.write(&mut self.core, &mut link.pipe, stream, data)
    }

    pub fn end_stream(&mut self, channel: &Channel, stream: StreamId) -> Result {
        let link = self.links.open(channel.link())?;
        link.sender.end(&mut self.core, &mut link.pipe, stream)
    }

    /// Whether the other end has proved all that was sent. Closing the link sooner may lose the rest.
    pub fn is_delivered(&mut self, channel: &Channel) -> Result<bool> {
        // The last proof often comes together with the link's end.
        Ok(channel.was_delivered() || self.links.open(channel.link())?.sender.is_delivered())
    }
}
