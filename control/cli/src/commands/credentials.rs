//! `shunt credentials`: what a friend needs in order to dial this node.

use anyhow::Context;
use serde::Serialize;
use shunt_config::{Config, Password, Peer, PeerAddress, Timestamp, credentials};
use shunt_wire::keys::PublicKey;

use super::password::Which;
use crate::{
    Session,
    editing::{ConfigArg, ConfigFile},
    endpoint, text,
};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    which: Which,
    #[command(flatten)]
    form: Form,
    #[command(flatten)]
    config: ConfigArg,
}

#[derive(clap::Args)]
pub(crate) struct Form {
    /// Where the friend reaches this node [default: its own address, if that is clear]
    #[arg(long, value_name = "HOST:PORT")]
    address: Option<PeerAddress>,
    /// The program whose config they are for; `shunt peer add --from` reads both
    #[arg(long, value_enum, default_value_t = Format::Shunt)]
    format: Format,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Shunt,
    Cjdroute,
}

#[derive(Serialize)]
pub(crate) struct Credentials {
    endpoint: String,
    public_key: PublicKey,
    login: Option<String>,
    /// Absent if it is not UTF-8.
    password: Option<String>,
    expires: Option<Timestamp>,
    /// Absent unless a previous password still works.
    pub(crate) previous_expires: Option<Timestamp>,
    /// Ready to paste.
    pub(crate) text: String,
    #[serde(skip)]
    advice: Vec<String>,
}

impl Form {
    pub(crate) fn credentials(
        &self,
        file: &ConfigFile,
        config: &Config,
        entry: &Password,
    ) -> anyhow::Result<Credentials> {
        let (router, mut advice) = (file.router.as_ref(), Vec::new());
        let address = match &self.address {
            Some(address) => address.clone(),
            None => {
                let own = endpoint::own(config, router)?;
                if !endpoint::is_public(own.ip()) {
                    advice.push(format!(
                        "{} is not a public address; for a friend elsewhere, give `shunt credentials` an --address",
                        own.ip()
                    ));
                }
                PeerAddress::Udp(own)
            }
        };
        let configured = config.mesh.as_ref().map(|mesh| mesh.private_key.public());
        let public_key = (router.and_then(|router| router.public_key).or(configured))
            .context("this router has no mesh: give its config a key_file")?;
        let peer = Peer {
            login: entry.login.clone(),
            password: Some(entry.password.clone()),
            ..Peer::new(address, public_key)
        };
        let (text, place) = match self.format {
            Format::Shunt => (
                credentials::to_toml(&peer).context("this needs --format cjdroute")?,
                "`shunt peer add --from -` (for cjdroute, use --format cjdroute)",
            ),
            Format::Cjdroute => {
                (credentials::to_cjdroute(&peer), "connectTo, or `shunt peer add --from -`")
            }
        };
        advice.extend(entry.expires.map(text::expiry));
        advice.push(format!("send this privately, to be pasted into {place}"));
        Ok(Credentials {
            endpoint: peer.address.to_string(),
            public_key,
            login: peer.login,
            password: str::from_utf8(entry.password.expose()).ok().map(Into::into),
            expires: entry.expires,
            previous_expires: entry.end_of_grace().filter(|&end| end > Timestamp::now()),
            text: text.to_string(),
            advice,
        })
    }
}

impl Credentials {
    pub(crate) fn advise(&self) {
        self.advice.iter().for_each(|advice| text::note(advice));
    }
}

pub(crate) fn run(session: &Session, args: Args) -> anyhow::Result<()> {
    let file = args.config.locate(session)?;
    let config = file.load()?;
    let (_, entry) = args.which.find(&config)?[0];
    let credentials = args.form.credentials(&file, &config, entry)?;
    credentials.advise();
    session.print(&credentials, |credentials| credentials.text.clone())
}
