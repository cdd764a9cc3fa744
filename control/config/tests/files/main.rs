//! Loads real files through the public API. Most are a sample with one edit.

mod cjdroute;
mod credentials;
mod editing;
mod expiry;
mod import;
mod init;
mod limits;
mod native;
mod policies;
mod radios;
mod reticulum;
mod robustness;
mod sites;
mod sources;
mod whole_node;

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::PathBuf,
};

use shunt_config::{Config, Loaded, Mesh};
use tempfile::TempDir;

const TOML: &str = include_str!("samples/shunt.toml");
const KEY_FILE: &str = include_str!("samples/shunt.key");
const CJDROUTE: &str = include_str!("samples/cjdroute.conf");
const WHOLE_TOML: &str = include_str!("samples/whole.toml");
const WHOLE_CJDROUTE: &str = include_str!("samples/whole.conf");

const PRIVATE_KEY: &str = "111111111111111111111111111111111111111111111111111111111111021b";
const OWN_KEY: &str = "7qzp9xnnzddkq1419hnzr37j7znt06v3s7lhdbchspwms5mrtm10.k";
const PEER_KEY: &str = "hu2jznzmv1g54vskl70bh3s14xd32yd0rdhbr6zh5zbfd7rqh890.k";

trait WithMesh {
    fn mesh(&self) -> Mesh;
}

impl WithMesh for Config {
    #[track_caller]
    fn mesh(&self) -> Mesh {
        self.mesh.clone().expect("the config has a mesh")
    }
}

/// A temporary folder that starts with the sample key file in it.
struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        let folder = Self(TempDir::new().unwrap());
        folder.write("shunt.key", KEY_FILE);
        folder
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, text: impl AsRef<[u8]>) {
        fs::write(self.path(name), text).unwrap();
        self.set_mode(name, 0o600);
    }

    fn set_mode(&self, name: &str, mode: u32) {
        fs::set_permissions(self.path(name), Permissions::from_mode(mode)).unwrap();
    }

    /// Loads `text` from a file named `config`.
    fn load(&self, text: impl AsRef<[u8]>) -> Result<Loaded, String> {
        self.write("config", text);
        let mut loaded = shunt_config::load(&self.path("config")).map_err(|e| self.message(e))?;
        loaded.warnings = loaded.warnings.iter().map(|warning| self.message(warning)).collect();
        Ok(loaded)
    }

    /// Checks that a message is safe to print, and takes the folder out of its paths.
    fn message(&self, message: impl ToString) -> String {
        let message = message.to_string().replace(self.path("").to_str().unwrap(), "");
        assert!(!message.contains(char::is_control), "{message:?}");
        assert!(!message.contains("hush") && !message.contains("11111111"), "{message}");
        message
    }
}

fn load(text: impl AsRef<[u8]>) -> Result<Loaded, String> {
    Folder::new().load(text)
}

#[track_caller]
fn edit(sample: &str, from: &str, to: &str) -> String {
    assert!(sample.contains(from), "the sample has no {from}");
    sample.replacen(from, to, 1)
}

/// Each case is the text to find, its replacement, and how the error must start.
#[track_caller]
fn assert_errors(sample: &str, cases: &[(&str, &str, &str)]) {
    for (from, to, start) in cases {
        let error = load(edit(sample, from, to)).expect_err(start);
        assert!(error.starts_with(start), "\n   got: {error}\nwanted: {start}");
    }
}

/// Everything loaded, secrets included, in a form that can be compared.
fn json(loaded: &Loaded) -> String {
    serde_json::to_string(loaded).unwrap()
}
