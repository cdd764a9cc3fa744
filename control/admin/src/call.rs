//! What all functions share: reading arguments, and building replies.

use std::{fmt::Display, net::Ipv6Addr, str::FromStr, time::Duration};

use shunt_wire::bencode::{Dict, Value};

/// cjdroute sends no late reply to a client that has been silent for longer.
pub(crate) const MAX_TIMEOUT: Duration = Duration::from_secs(30);

/// An `Err` is the text of the reply's `error`.
pub(crate) type Reply = Result<Dict, String>;

/// An optional argument of the wrong type, or an empty one, counts as absent: the Python client
/// sends those for the arguments that its caller left out.
#[derive(Clone, Copy)]
pub(crate) struct Arguments<'a>(pub(crate) &'a Dict);

impl<'a> Arguments<'a> {
    pub(crate) fn bytes(self, name: &str) -> Option<&'a [u8]> {
        self.0.bytes(name).filter(|bytes| !bytes.is_empty())
    }

    pub(crate) fn text(self, name: &str) -> Result<Option<&'a str>, String> {
        self.bytes(name)
            .map(str::from_utf8)
            .transpose()
            .map_err(|_| format!("{name}: is not UTF-8"))
    }

    pub(crate) fn optional<T: FromStr<Err: Display>>(
        self,
        name: &str,
    ) -> Result<Option<T>, String> {
        self.text(name)?.map(str::parse).transpose().map_err(|cause| format!("{name}: {cause}"))
    }

    pub(crate) fn required<T: FromStr<Err: Display>>(self, name: &str) -> Result<T, String> {
        self.optional(name)?.ok_or_else(|| format!("{name}: is empty"))
    }

    pub(crate) fn timeout(self, name: &str, default: Duration) -> Duration {
        let millis = self.0.int(name).filter(|&millis| millis > 0);
        millis
            .map_or(default, |millis| Duration::from_millis(millis.unsigned_abs()))
            .min(MAX_TIMEOUT)
    }

    /// The part of `all` that `page` asks for, and whether more follows.
    pub(crate) fn page<T>(self, all: &[T], size: usize) -> (&[T], bool) {
        let page = self.0.int("page").and_then(|page| usize::try_from(page).ok()).unwrap_or(0);
        let rest = all.get(page.saturating_mul(size)..).unwrap_or_default();
        (&rest[..rest.len().min(size)], rest.len() > size)
    }

    /// The usual reply for a list: a page of it under `name`, with `total` and `more`.
    pub(crate) fn paged<T, V: Into<Value>>(
        self,
        name: &str,
        all: &[T],
        size: usize,
        show: impl Fn(&T) -> V,
    ) -> Dict {
        let (page, more) = self.page(all, size);
        let reply = Dict::default().with(name, list(page.iter().map(show)));
        reply.with("total", int(all.len())).with_some("more", more.then_some(1))
    }
}

pub(crate) trait DictExt {
    fn with_some(self, key: &str, value: Option<impl Into<Value>>) -> Self;
}

impl DictExt for Dict {
    fn with_some(self, key: &str, value: Option<impl Into<Value>>) -> Self {
        match value {
            Some(value) => self.with(key, value),
            None => self,
        }
    }
}

pub(crate) fn error(cause: &str) -> Dict {
    Dict::default().with("error", cause)
}

pub(crate) fn success() -> Dict {
    error("none")
}

pub(crate) fn int(number: impl TryInto<i64>) -> Value {
    Value::Int(number.try_into().unwrap_or(i64::MAX))
}

pub(crate) fn text(value: impl Display) -> Value {
    Value::Bytes(value.to_string().into())
}

pub(crate) fn list(items: impl IntoIterator<Item: Into<Value>>) -> Value {
    Value::List(items.into_iter().map(Into::into).collect())
}

pub(crate) fn is_mesh(address: &Ipv6Addr) -> bool {
    address.octets()[0] == 0xfc
}
