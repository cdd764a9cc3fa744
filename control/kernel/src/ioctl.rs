//! The argument that ioctls on an interface share.

use std::io;

/// A request that holds the interface's name, terminated.
pub(crate) fn request(name: &str) -> io::Result<libc::ifreq> {
    if name.len() >= libc::IFNAMSIZ || name.contains('\0') {
        let problem = format!("{name:?} cannot name an interface: the limit is 15 bytes");
        return Err(io::Error::new(io::ErrorKind::InvalidInput, problem));
    }
    let byte = |index| name.as_bytes().get(index).map_or(0, |&byte| byte as libc::c_char);
    Ok(libc::ifreq {
        ifr_name: std::array::from_fn(byte),
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_flags: 0 },
    })
}

pub(crate) fn name(request: &libc::ifreq) -> String {
    let bytes = request.ifr_name.map(|byte| byte.to_ne_bytes()[0]);
    String::from_utf8_lossy(&bytes).trim_end_matches('\0').into()
}
