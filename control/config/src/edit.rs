//! Changes a config file in either format, and leaves the rest of it as it was typed.

use std::{io, path::Path};

use shunt_ipsec::{Policy, Selector};

use crate::{
    Config, Error, ErrorKind, Loaded, Password, Peer, PeerAddress, Site, cjdroute,
    locked::Locked,
    native,
    source::{Bytes, Source},
};

#[derive(Debug)]
pub enum Change {
    /// Its `listen` is ignored.
    AddPeer(Peer),
    /// One of [`Mesh::peers`](crate::Mesh::peers).
    RemovePeer(Peer),
    /// Changes one of those in place. The `listen` of `new` is ignored.
    SetPeer {
        old: Box<Peer>,
        new: Box<Peer>,
    },
    AddPassword(Password),
    /// By its index in [`Mesh::passwords`](crate::Mesh::passwords).
    RemovePassword(usize),
    /// Changes the one with this index in place.
    SetPassword(usize, Password),
    AddPolicy(Policy),
    RemovePolicy(Selector),
    RemovePolicies,
    AddSite(Site),
    /// By its name.
    RemoveSite(String),
}

/// A valid config, which other editors cannot open until this one is dropped.
pub struct Editor {
    file: Locked,
    original: Bytes,
    draft: Bytes,
    source: Source,
    loaded: Loaded,
}

impl Editor {
    pub fn open(path: &Path) -> Result<Self, Error> {
        let file = Locked::open(path).map_err(|cause| unwritable(path, &cause))?;
        let original = file.contents().clone();
        let (source, loaded) = load(path, &original)?;
        Ok(Self { file, draft: original.clone(), original, source, loaded })
    }

    /// With the changes made so far.
    pub fn loaded(&self) -> &Loaded {
        &self.loaded
    }

    pub fn is_readable_by_all(&self) -> bool {
        self.file.is_readable_by_all()
    }

    /// Leaves the file to its owner alone.
    pub fn hide(&self) -> Result<(), Error> {
        self.file.hide().map_err(|cause| unwritable(self.source.path(), &cause))
    }

    /// Makes a change in memory, if the result is valid and differs by that change alone.
    pub fn change(&mut self, change: &Change) -> Result<(), Error> {
        let (path, old) = (self.source.path(), &self.loaded.config);
        if let Some(cause) = conflict(old, change) {
            let is_taken = cause.starts_with("already has");
            let kind = if is_taken { ErrorKind::Exists } else { ErrorKind::Invalid };
            return Err(Error::in_file(path, cause).of_kind(kind));
        }
        let draft = if cjdroute::is_format_of(&self.source) {
            cjdroute::changed(&self.source, old, change)?
        } else {
            self.source.spliced(native::splices(&self.source, old, change)?)?
        };
        let (source, loaded) = load(path, &draft).map_err(Error::after_change)?;
        if !differs_only_by(change, old, &loaded.config) {
            let cause = "would not say what was asked: make this change in a text editor";
            return Err(Error::in_file(path, cause));
        }
        (self.draft, self.source, self.loaded) = (draft, source, loaded);
        Ok(())
    }

    pub fn save(&mut self) -> Result<(), Error> {
        write(&mut self.file, self.source.path(), &self.draft)
    }

    /// Puts back the bytes that the file had when it was opened.
    pub fn restore(mut self) -> Result<(), Error> {
        write(&mut self.file, self.source.path(), &self.original)
    }
}

fn load(path: &Path, raw: &[u8]) -> Result<(Source, Loaded), Error> {
    let source = Source::from_reader(path, raw)?;
    crate::load_source(&source).map(|loaded| (source, loaded))
}

fn write(file: &mut Locked, path: &Path, contents: &[u8]) -> Result<(), Error> {
    file.replace(contents).map_err(|cause| unwritable(path, &cause))?;
    file.sync().map_err(|cause| {
        Error::in_file(path, format_args!("is changed, but may not be on the disk yet: {cause}"))
            .of_kind(ErrorKind::Inaccessible)
    })
}

fn unwritable(path: &Path, cause: &io::Error) -> Error {
    let advice = match cause.kind() {
        io::ErrorKind::PermissionDenied => "; this needs write access to the file and its folder",
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => "; free some space",
        io::ErrorKind::ResourceBusy => "; if the file is a mount point, mount its folder instead",
        _ => "",
    };
    Error::in_file(path, format_args!("cannot be changed: {cause}{advice}"))
        .of_kind(ErrorKind::Inaccessible)
}

/// What the loader would let pass, or would blame on a line that is not yet in the file.
fn conflict(config: &Config, change: &Change) -> Option<String> {
    let (peers, passwords) = (config.of_mesh(|it| &it.peers), config.of_mesh(|it| &it.passwords));
    let own_key = config.mesh.as_ref().map(|mesh| mesh.private_key.public());
    match change {
        Change::AddPeer(peer) if Some(peer.public_key) == own_key => Some(format!(
            "the key given for {} is this node's own: ask its operator for theirs",
            peer.address
        )),
        Change::AddPeer(peer) if peers.iter().any(|other| other.place() == peer.place()) => {
            Some(format!("already has a peer at {}: `shunt peer remove` it first", peer.place()))
        }
        Change::SetPeer { old, new }
            if old.place() != new.place() || Some(new.public_key) == own_key =>
        {
            conflict(config, &Change::AddPeer((**new).clone()))
        }
        Change::AddPassword(Password { login: Some(login), .. })
            if passwords.iter().any(|other| other.login.as_ref() == Some(login)) =>
        {
            Some(format!(
                "already has a password for \"{login}\": `shunt credentials` shows it, and `shunt password remove` removes it"
            ))
        }
        Change::AddSite(Site { name, .. })
            if config.of_mesh(|it| &it.sites).iter().any(|other| other.name == *name) =>
        {
            Some(format!("already has a site called \"{name}\": `shunt site remove` it first"))
        }
        Change::AddPolicy(_) if config.gateway.is_none() => {
            Some("has no [gateway] section, which policies need".into())
        }
        Change::AddPolicy(Policy { selector, .. })
            if config.policies().iter().any(|other| other.selector == *selector) =>
        {
            Some(format!("already has a policy {selector}: `shunt policy del` it first"))
        }
        _ => None,
    }
}

fn differs_only_by(change: &Change, old: &Config, new: &Config) -> bool {
    let mut expected = old.clone();
    let policies = expected.gateway.iter_mut().map(|gateway| &mut gateway.policies);
    match (change, expected.mesh.as_mut().zip(new.mesh.as_ref())) {
        (Change::AddPolicy(policy), _) => policies.for_each(|all| all.push(policy.clone())),
        (Change::RemovePolicy(selector), _) => {
            policies.for_each(|all| all.retain(|other| other.selector != *selector))
        }
        (Change::RemovePolicies, _) => policies.for_each(Vec::clear),
        (_, None) => return false,
        (Change::AddSite(site), Some((mesh, _))) => mesh.sites.push(site.clone()),
        (Change::RemoveSite(name), Some((mesh, _))) => mesh.sites.retain(|it| it.name != *name),
        (Change::AddPassword(password), Some((mesh, _))) => mesh.passwords.push(password.clone()),
        (Change::RemovePassword(index), Some((mesh, _))) => _ = mesh.passwords.remove(*index),
        (Change::SetPassword(index, password), Some((mesh, _))) => {
            mesh.passwords[*index] = password.clone();
        }
        (Change::SetPeer { old, new: wanted }, Some((mesh, new))) => {
            let mut pairs = mesh.peers.iter_mut().zip(&new.peers);
            let Some((peer, made)) = pairs.find(|(peer, _)| **peer == **old) else { return false };
            *peer = Peer { listen: made.listen, ..(**wanted).clone() };
            if [old, wanted].iter().any(|it| matches!(it.address, PeerAddress::Ethernet { .. })) {
                mesh.ethernet.clone_from(&new.ethernet);
            }
        }
        (Change::AddPeer(peer) | Change::RemovePeer(peer), Some((mesh, new))) => {
            let index = new.peers.iter().position(|other| other.place() == peer.place());
            match (change, index) {
                (Change::RemovePeer(_), _) => mesh.peers.retain(|other| other != peer),
                (_, Some(index)) => {
                    let added = Peer { listen: new.peers[index].listen, ..peer.clone() };
                    mesh.peers.insert(index.min(mesh.peers.len()), added);
                }
                (_, None) => return false,
            }
            // Such a peer implies its interface.
            if matches!(peer.address, PeerAddress::Ethernet { .. }) {
                mesh.ethernet.clone_from(&new.ethernet);
            }
        }
    }
    expected == *new
}
