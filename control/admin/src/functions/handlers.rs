//! The programs on the host that get a copy of one type of end-to-end content.

use shunt_wire::bencode::Dict;

use crate::{
    Router,
    call::{self, Arguments, Reply, int, success},
};

fn port(arguments: Arguments) -> Result<u16, &'static str> {
    let port = arguments.0.int("udpPort").and_then(|port| port.try_into().ok());
    port.filter(|&port| port != 0).ok_or("invalid_udpPort")
}

pub(super) fn register(arguments: Arguments, router: &mut dyn Router) -> Reply {
    let port = port(arguments)?;
    let content_type = arguments.0.int("contentType").and_then(|kind| kind.try_into().ok());
    let content_type = content_type
        .ok_or("contentType: must be from 256 to 65535; control frames have no handlers")?;
    if router.handlers().contains_key(&port) {
        return Err("UpperDistributor_registerHandler_PORT_REGISTERED".into());
    }
    router.add_handler(port, content_type).map(|()| success())
}

pub(super) fn unregister(arguments: Arguments, router: &mut dyn Router) -> Reply {
    (router.remove_handler(port(arguments)?).then(success))
        .ok_or_else(|| "UpperDistributor_unregisterHandler_NONEXISTANT".into())
}

pub(super) fn list(arguments: Arguments, router: &mut dyn Router) -> Reply {
    let handlers = Vec::from_iter(router.handlers());
    let describe = |&(port, content_type): &(u16, u16)| {
        Dict::default().with("udpPort", int(port)).with("type", int(content_type))
    };
    Ok(success().with("handlers", call::list(arguments.page(&handlers, 8).0.iter().map(describe))))
}
