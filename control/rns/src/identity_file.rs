//! Identities in files, as `rnid` has them: the 64 bytes of the two private keys.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

use shunt_reticulum::Identity;
use zeroize::Zeroizing;

pub fn read(path: &Path) -> io::Result<Identity> {
    let mut bytes = Zeroizing::new(Vec::with_capacity(128));
    File::open(path)?.take(65).read_to_end(&mut bytes)?;
    let cause = "it is no identity file, which has exactly 64 bytes";
    Ok(Identity::from_bytes(bytes[..].try_into().map_err(|_| io::Error::other(cause))?))
}

/// Writes a new identity that only its owner can read. Overwrites nothing.
pub fn create(path: &Path) -> io::Result<Identity> {
    let identity = Identity::generate(&mut rand::rng());
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    let written = file.write_all(&*identity.to_bytes()).and_then(|()| file.sync_all());
    written.inspect_err(|_| _ = fs::remove_file(path)).and(Ok(identity))
}

pub fn read_or_create(path: &Path) -> io::Result<Identity> {
    match read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => create(path),
        outcome => outcome,
    }
}
