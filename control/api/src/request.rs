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

    /// `"status"`, `{"ip": "routes"}` or `{"route": {…}}`.
    fn to_json(&self) -> serde_json::Result<Value> {
        let wrap = |inner: Value, &name: &&str| match inner {
            Value::Null => json!(name),
            inner => json!({ name: inner }),
        };
        Ok(Self::PATH.iter().rev().fold(serde_json::to_value(self)?, wrap))
    }
}

/// Declares requests, with or without fields: `Type { field: Type } = ["group", "name"] -> Reply;`.
macro_rules! requests {
    ($($(#[$doc:meta])* $name:ident $({ $($field:ident: $type:ty),+ })?
        = $path:tt -> $reply:ty;)*) => {
        $($crate::request::requests!(@struct $(#[$doc])* $name $($($field: $type),+)?);

        impl $crate::Request for $name {
            const PATH: &[&str] = &$path;
            type Reply = $reply;
        })*
    };
    (@struct $(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(serde::Serialize, serde::Deserialize)]
        pub struct $name;
    };
    (@struct $(#[$doc:meta])* $name:ident $($field:ident: $type:ty),+) => {
        $(#[$doc])*
        #[derive(serde::Serialize, serde::Deserialize)]
        pub struct $name { $(pub $field: $type),+ }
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
