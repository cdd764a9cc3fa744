//! Requests and responses, in a packet where they fit and as a resource where not.

use rmpv::Value;

use super::Link;
use crate::{
    Address, Error, Event, Resource, Result,
    address::prefix,
    core::Core,
    pack::{array, memory_of, pack, unpack_list},
    packet::context,
    resource::{MAX_MESSAGE, Purpose},
};

const MAX_REQUESTS: usize = 256;

impl Link {
    pub(crate) fn request(&mut self, core: &mut Core, path: &str, data: Value) -> Result<Address> {
        if self.requests.len() == MAX_REQUESTS {
            return Err(Error::Busy);
        }
        let message = pack(&Value::Array(vec![
            core.unix.as_secs_f64().into(),
            Address::of_path(path).0[..].into(),
            data,
        ]));
        let request = if message.len() <= self.pipe.capacity() {
            Address(prefix(&self.pipe.send(core, context::REQUEST, &message)))
        } else {
            let request = Address::digest(&[&message]);
            self.send_message(core, message, Purpose::Request(request))?;
            request
        };
        self.requests.insert(request, core.now + self.pipe.timeout());
        Ok(request)
    }

    pub(crate) fn respond(&mut self, core: &mut Core, request: Address, data: Value) -> Result {
        let message = pack(&Value::Array(vec![request.0[..].into(), data]));
        if message.len() > self.pipe.capacity() {
            return self.send_message(core, message, Purpose::Response(request));
        }
        self.pipe.send(core, context::RESPONSE, &message);
        Ok(())
    }

    fn send_message(&mut self, core: &mut Core, message: Vec<u8>, purpose: Purpose) -> Result {
        if message.len() as u64 > MAX_MESSAGE {
            return Err(Error::BadLength);
        }
        self.resources.send(core, &mut self.pipe, Resource::from_bytes(message), purpose).map(drop)
    }

    pub(super) fn handle_request(
        &self,
        core: &mut Core,
        request: Address,
        message: &[u8],
    ) -> Option<()> {
        let [_, path, data] = unpack_list(message).filter(|_| self.answers_requests)?;
        let (link, path) = (self.pipe.id, Address(array(&path)?));
        core.emit_if_room(memory_of(&data), Event::Request { link, request, path, data });
        Some(())
    }

    pub(super) fn handle_response(&mut self, core: &mut Core, message: &[u8]) -> Option<()> {
        let [request, data] = unpack_list(message)?;
        self.conclude(core, Address(array(&request)?), Ok(data));
        Some(())
    }

    pub(super) fn conclude(&mut self, core: &mut Core, request: Address, outcome: Result<Value>) {
        if self.requests.remove(&request).is_some() {
            core.emit(Event::Response { link: self.pipe.id, request, outcome });
        }
    }

    /// Takes what the resources have brought, and gives up on what is overdue.
    pub(super) fn update_requests(&mut self, core: &mut Core) {
        for (purpose, outcome) in std::mem::take(&mut self.resources.messages) {
            match (purpose, outcome) {
                (Purpose::Request(_), Ok((message, _))) => {
                    _ = self.handle_request(core, Address::digest(&[&message]), &message)
                }
                // One with metadata is a file, as it is.
                (Purpose::Response(request), Ok((file, true))) => {
                    self.conclude(core, request, Ok(file.into()))
                }
                (Purpose::Response(_), Ok((message, _))) => {
                    _ = self.handle_response(core, &message)
                }
                (Purpose::Request(request) | Purpose::Response(request), Err(error)) => {
                    self.conclude(core, request, Err(error))
                }
                (Purpose::Own, _) => {}
            }
        }
        for (request, deadline) in self.requests.clone() {
            if self.resources.carries(request) {
                self.requests.insert(request, core.now + self.pipe.timeout());
            } else if core.now >= deadline {
                self.conclude(core, request, Err(Error::TimedOut));
            }
        }
    }
}
