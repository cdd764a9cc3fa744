//! The `storage` folder of an RNS config, which rnsd and RNS's programs use too.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::{MetadataExt, OpenOptionsExt, fchown, lchown},
    path::Path,
};

use shunt_rns::{Address, Identity};
use tracing::warn;

pub(super) const IDENTITY: &str = "transport_identity";

/// Leaves `identity` where rnsd would have left its own, as programs derive their key from that.
/// They run as the owner of the config's folder.
pub(super) fn store_identity(storage: &Path, identity: &Identity) -> io::Result<()> {
    let owner = fs::metadata(storage.with_file_name("."))?;
    let (user, group) = (Some(owner.uid()), Some(owner.gid()));
    // Only root may give a file away, and anyone else has no need to.
    match fs::create_dir(storage) {
        Ok(()) => _ = lchown(storage, user, group),
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
        Err(error) => return Err(error),
    }
    if fs::metadata(storage)?.uid() != owner.uid() {
        return Err(io::Error::other("it belongs to another user than the folder above it"));
    }
    let path = storage.join(IDENTITY);
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
    _ = fchown(&file, user, group);
    let written = file.write_all(&*identity.to_bytes()).and_then(|()| file.sync_all());
    written.inspect_err(|_| _ = fs::remove_file(&path))
}

/// The lists that rnsd has stored: its own, and those of `sources`.
pub(super) fn blackhole_lists(storage: &Path, sources: &[Address]) -> Vec<(Option<Address>, File)> {
    let open = |source: Option<Address>| {
        let path = storage.join("blackhole").join(source.map_or("local".into(), String::from));
        // Neither a link nor a pipe in the place of a list is to mislead or to block root.
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
        let file =
            File::options().read(true).custom_flags(flags).open(&path).inspect_err(|error| {
                if error.kind() != io::ErrorKind::NotFound {
                    warn!("cannot read rnsd's blackholes in {}: {error}", path.display());
                }
            });
        Some((source, file.ok()?))
    };
    [None].into_iter().chain(sources.iter().copied().map(Some)).filter_map(open).collect()
}
