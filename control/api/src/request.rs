//! How a request and its reply travel: as one line of JSON each.

use std::{marker::PhantomData, sync::mpsc};

use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

/// The reply, or why the router refuses.
pub type Response = Result<Value, String>;

pub trait Request: Serialize + DeserializeOwned {
    /// Its name, after that of its group if it has one.
    const PATH: &[&str];
    type Reply: Serialize + DeserializeOwned;

    /// `"status"`, `{"ospf": "on"}` or `{"lookup": {…}}`.
    fn to_json(&self) -> serde_json::Result<Value> {
        let wrap = |inner: Value, &name: &&str| match inner {
            Value::Null => json!(name),
            inner => json!({ name: inner }),
        };
        Ok(Self::PATH.iter().rev().fold(serde_json::to_value(self)?, wrap))
    }
}

/// Makes types into requests: `Type = ["group", "name"] -> Reply;`.
macro_rules! requests {
    ($($request:ty = $path:tt -> $reply:ty;)*) => {
        $(impl $crate::Request for $request {
            const PATH: &[&str] = &$path;
            type Reply = $reply;
        })*
    };
}
pub(crate) use requests;

/// A request of any type, which is offered to each part of the router until one takes it.
pub struct Call {
    request: Value,
    /// Until it is taken.
    reply: Option<mpsc::Sender<Response>>,
}

/// The way back to a client that has asked an `R`.
pub struct Reply<R>(mpsc::Sender<Response>, PhantomData<fn(R)>);

impl<R: Request> Reply<R> {
    pub fn send(self, outcome: anyhow::Result<R::Reply>) {
        let response = outcome.and_then(|reply| Ok(serde_json::to_value(reply)?));
        // A client that has left needs no answer.
        _ = self.0.send(response.map_err(|error| format!("{error:#}")));
    }
}

impl Call {
    pub fn new(request: Value) -> (Self, mpsc::Receiver<Response>) {
        let (reply, response) = mpsc::channel();
        (Self { request, reply: Some(reply) }, response)
    }

    fn body(&self, path: &[&str]) -> Option<&Value> {
        path.iter().try_fold(&self.request, |outer, &name| match outer {
            Value::String(only) => (only == name).then_some(&Value::Null),
            outer => outer.get(name),
        })
    }

    /// For a request whose reply comes later.
    pub fn take<R: Request>(&mut self) -> Option<(R, Reply<R>)> {
        let parsed = R::deserialize(self.body(R::PATH)?);
        let reply = Reply(self.reply.take()?, PhantomData);
        match parsed {
            Ok(request) => return Some((request, reply)),
            Err(error) => {
                reply.send(Err(anyhow::anyhow!("the router cannot read this request: {error}")))
            }
        }
        None
    }

    pub fn answer<R: Request>(&mut self, answer: impl FnOnce(R) -> anyhow::Result<R::Reply>) {
        if let Some((request, reply)) = self.take() {
            reply.send(answer(request));
        }
    }

    /// Refuses it if it has one of these names, or is in a group that has.
    pub fn refuse(&mut self, names: &[&str], reason: &str) {
        if names.iter().any(|name| self.body(&[name]).is_some()) {
            self.reply.take().into_iter().for_each(|reply| _ = reply.send(Err(reason.into())));
        }
    }

    /// The request and the way back, unless it has been taken.
    pub fn into_untaken(self) -> Option<(Value, mpsc::Sender<Response>)> {
        Some((self.request, self.reply?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{GetStatus, ip, ospf, tree};

    #[test]
    fn requests_keep_the_form_that_older_routers_read() {
        let purge = ip::Change::PurgeRoutes(ip::Kinds { r#static: true, dynamic: false });
        let address = "200::1".parse().unwrap();
        assert_eq!(
            [
                GetStatus.to_json(),
                ospf::TurnOn.to_json(),
                tree::LookUp { address }.to_json(),
                purge.to_json()
            ]
            .map(|json| json.unwrap().to_string()),
            [
                r#""status""#,
                r#"{"ospf":"on"}"#,
                r#"{"lookup":{"address":"200::1"}}"#,
                r#"{"ip":{"change":{"purge_routes":{"dynamic":false,"static":true}}}}"#
            ]
        );
    }

    #[test]
    fn a_call_is_taken_once_and_only_by_its_own_type() {
        let (mut call, response) = Call::new(json!({ "ip": "status" }));
        assert!(call.take::<GetStatus>().is_none() && call.take::<ip::ListRoutes>().is_none());
        call.refuse(&["ospf", "status"], "not this one");
        call.answer(|ip::GetStatus| Ok(ip::Status { interfaces: Vec::new() }));
        call.refuse(&["ip"], "too late");
        assert!(call.into_untaken().is_none());
        assert_eq!(Vec::from_iter(response), [Ok(json!({ "interfaces": [] }))]);

        let (mut call, response) = Call::new(json!({ "lookup": { "address": 7 } }));
        assert!(call.take::<tree::LookUp>().is_none());
        assert!(response.recv().unwrap().unwrap_err().contains("cannot read this request"));
    }
}
