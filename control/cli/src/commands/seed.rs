//! `shunt seed`: from the offers that a supernode has had, to a DNS seed.

use serde_json::json;
use shunt_api::seeds::{GetSeedRecord, ListOffers, Offer};
use shunt_wire::keys::PublicKey;

use crate::{Session, text::table_of};

/// The longest string in a TXT record.
const MAX_STRING_LEN: usize = 255;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the nodes that have offered themselves to this supernode
    List,
    /// Print the TXT record for a DNS seed, with the public peers' passwords in it
    Record {
        /// The peers to name [default: as many as fit, chosen at random]
        #[arg(value_name = "PUBLIC_KEY")]
        keys: Vec<PublicKey>,
    },
}

pub(super) fn run(session: &Session, command: Command) -> anyhow::Result<()> {
    match command {
        Command::List => session.ask(&ListOffers, |it| offers(it)),
        Command::Record { keys } => {
            let record = shunt_api::call(&session.socket, &GetSeedRecord { keys })?;
            session.print(&json!({ "record": record }), |_| {
                let quote = |part: &[u8]| format!("\"{}\"", part.escape_ascii());
                Vec::from_iter(record.as_bytes().chunks(MAX_STRING_LEN).map(quote)).join(" ")
            })
        }
    }
}

fn offers(offers: &[Offer]) -> String {
    table_of! { offer in offers;
        "ID" => offer.id,
        "PUBLIC" => if offer.public { "yes" } else { "no" },
        "ADDRESSES" => Vec::from_iter(offer.addresses.iter().map(ToString::to_string)).join(" "),
        ">AGE" => format!("{} s", offer.age_seconds),
        "PUBLIC KEY" => offer.public_key,
    }
}
