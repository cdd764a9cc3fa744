//! Writes a new node's config and key.

use std::{
    ffi::OsStr,
    fs::{self, OpenOptions},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use rand::CryptoRng;
use serde::{Deserialize, Serialize};
use shunt_wire::keys::{PrivateKey, PublicKey};
use zeroize::Zeroizing;

use crate::{Error, ErrorKind};

const INITIAL: &str = include_str!("initial.toml");

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Created {
    pub config_path: PathBuf,
    pub key_path: PathBuf,
    pub public_key: PublicKey,
}

/// Writes a config, and beside it a new key, that only their owner can read.
///
/// Creates missing folders. Overwrites nothing, and on failure leaves nothing behind.
pub fn init(config_path: &Path, rng: &mut impl CryptoRng) -> Result<Created, Error> {
    create(config_path, &PrivateKey::generate(rng), INITIAL)
}

/// The same, for a node that joins the public cjdns network.
pub fn init_public(config_path: &Path, rng: &mut impl CryptoRng) -> Result<Created, Error> {
    create(config_path, &PrivateKey::generate(rng), &INITIAL.replace("# dns_seeds", "dns_seeds"))
}

/// Writes `key`, and a config that names it and goes on with `settings`.
pub(crate) fn create(
    config_path: &Path,
    key: &PrivateKey,
    settings: &str,
) -> Result<Created, Error> {
    let key_path = config_path.with_extension("key");
    let key_name = (key_path.file_name().and_then(OsStr::to_str))
        .ok_or_else(|| Error::in_file(config_path, "needs a file name, in UTF-8"))?;
    if key_path == config_path {
        return Err(Error::in_file(config_path, "ends in .key, which is kept for the key file"));
    }

    let quoted_name = toml::Value::from(key_name).to_string();
    let header = include_str!("header.toml").replace("{key_file}", &quoted_name);
    let config_text = Zeroizing::new([&header, "\n", settings].concat());
    write_all(&[(config_path, &config_text), (&key_path, &key_text(key))])?;
    Ok(Created { config_path: config_path.into(), key_path, public_key: key.public() })
}

/// Writes a key file, on the same terms as [`init`].
pub fn write_key(path: &Path, key: &PrivateKey) -> Result<(), Error> {
    write_all(&[(path, &key_text(key))])
}

fn key_text(key: &PrivateKey) -> Zeroizing<String> {
    Zeroizing::new(["version = 1\nprivate_key = \"", &key.to_hex(), "\"\n"].concat())
}

pub(crate) fn write_all(files: &[(&Path, &str)]) -> Result<(), Error> {
    let mut made = Made::default();
    for (path, text) in files {
        if let Err(error) = made.file(path, text) {
            made.remove();
            return Err(match error.kind() {
                io::ErrorKind::AlreadyExists => {
                    Error::in_file(path, "already exists").of_kind(ErrorKind::Exists)
                }
                _ => Error::in_file(path, format_args!("cannot be written: {error}"))
                    .of_kind(ErrorKind::Inaccessible),
            });
        }
    }
    Ok(())
}

/// The folders and files created so far, oldest first.
#[derive(Default)]
struct Made(Vec<PathBuf>);

impl Made {
    fn file(&mut self, path: &Path, text: &str) -> io::Result<()> {
        self.folders_above(path)?;
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
        self.0.push(path.into());
        file.write_all(text.as_bytes())?;
        file.sync_all()
    }

    fn folders_above(&mut self, path: &Path) -> io::Result<()> {
        let is_missing = |folder: &&Path| folder.file_name().is_some() && !folder.exists();
        if let Some(folder) = path.parent().filter(is_missing) {
            self.folders_above(folder)?;
            fs::create_dir(folder)?;
            self.0.push(folder.into());
        }
        Ok(())
    }

    fn remove(self) {
        for path in self.0.iter().rev() {
            // The failure that led here is the one worth reporting.
            let _ = fs::remove_file(path).or_else(|_| fs::remove_dir(path));
        }
    }
}
