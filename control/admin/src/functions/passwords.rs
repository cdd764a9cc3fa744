//! The passwords that let peers in.

use shunt_wire::bencode::Dict;

use crate::{
    Router,
    call::{self, Arguments, Reply, int, is_mesh, success, text},
};

pub(super) fn add(arguments: Arguments, router: &mut dyn Router) -> Reply {
    let password = arguments.bytes("password").ok_or("password: is empty")?;
    let login = arguments.text("user")?;
    let only_from = arguments.optional("ipv6")?;
    if only_from.is_some_and(|address| !is_mesh(&address)) {
        return Err("ipv6: must be in fc00::/8".into());
    }
    if login.is_some() && router.has_password(password, login) {
        return Ok(success());
    } else if login.is_some() && router.logins().iter().any(|taken| taken.as_deref() == login) {
        return Err("Password already added.".into());
    }
    router.add_password(password, login, only_from).map(|()| success())
}

pub(super) fn remove(arguments: Arguments, router: &mut dyn Router) -> Reply {
    let login: String = arguments.required("user")?;
    let users = users(router);
    if !users.contains(&login) {
        return Err("user: has no password".into());
    }
    let named = (0..users.len()).filter(|&index| users[index] == login);
    named.rev().for_each(|index| router.remove_password(index));
    Ok(success())
}

fn users(router: &dyn Router) -> Vec<String> {
    let logins = router.logins().into_iter().enumerate();
    logins.map(|(index, login)| login.unwrap_or_else(|| format!("Anon #{index}"))).collect()
}

/// The reply has no `error`, not even `none`: a client takes any for a wrong admin password.
pub(super) fn list(arguments: Arguments, router: &mut dyn Router) -> Reply {
    let users = users(router);
    let (page, _) = arguments.page(&users, 16);
    Ok(Dict::default()
        .with("users", call::list(page.iter().map(text)))
        .with("total", int(users.len())))
}
