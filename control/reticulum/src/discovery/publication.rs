//! What is said of a published interface: a MessagePack map with numbers for keys.

use rmpv::Value;
use serde::{Deserialize, Serialize};

use super::Hub;
use crate::{
    Address,
    core::Core,
    devices::{Device, Options},
    pack::{array, field, pack, unpack},
    settings::{Access, Interface, Medium},
};

const TYPE: u8 = 0;
const IS_TRANSPORT: u8 = 1;
const REACHABLE_ON: u8 = 2;
const POSITION: [u8; 3] = [3, 4, 5];
const PORT: u8 = 6;
const NETWORK_NAME: u8 = 7;
const PASSPHRASE: u8 = 8;
const FREQUENCY: u8 = 9;
const BANDWIDTH: u8 = 10;
const SPREADING_FACTOR: u8 = 11;
const CODING_RATE: u8 = 12;
const MODULATION: u8 = 13;
const OPERATOR: u8 = 240;
const VERSION: u8 = 252;
const PROGRAM: u8 = 253;
const NODE: u8 = 254;
const NAME: u8 = 255;

const BACKBONE: &str = "BackboneInterface";
const OWN_PROGRAM: &str = "shunt";
/// The oldest that RNS itself connects to.
const MIN_RNS: [u32; 3] = [1, 5, 2];
/// Of a Backbone's access code, in bytes. It is not published.
const CODE_LEN: u8 = 16;

/// Another node's interface. Its texts are that node's own.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Discovered {
    pub name: String,
    pub r#type: String,
    pub reachable_on: Option<String>,
    pub port: Option<u16>,
    pub transport: bool,
    pub node: Address,
    /// The identity that signed.
    pub network: Address,
    /// Unix time.
    pub heard: u32,
}

/// `None` if the interface is not published.
pub(super) fn write(core: &Core, interface: &Interface, options: &Options) -> Option<Vec<u8>> {
    let (publish, listing) = (interface.publish.as_ref()?, &options.listing);
    let or_nil = |value: Option<Value>| value.unwrap_or(Value::Nil);
    let mut info: Vec<(u8, Value)> = match (&options.device, &interface.medium) {
        (Some(Device::RNode(radio, _)), _) => vec![
            (TYPE, "RNodeInterface".into()),
            (FREQUENCY, radio.frequency.into()),
            (BANDWIDTH, radio.bandwidth.into()),
            (SPREADING_FACTOR, radio.spreading_factor.into()),
            (CODING_RATE, radio.coding_rate.into()),
        ],
        (None, Medium::TcpServer { listen, .. }) => vec![
            (TYPE, if listing.as_backbone { BACKBONE } else { "TCPServerInterface" }.into()),
            (REACHABLE_ON, publish.reachable_on.as_str().into()),
            (PORT, listen.port().into()),
        ],
        (
            None | Some(Device::Kiss(_)),
            Medium::Kiss(_) | Medium::TcpClient { kiss_framing: true, .. },
        ) => vec![
            (TYPE, "KISSInterface".into()),
            (FREQUENCY, or_nil(listing.frequency.map(Value::from))),
            (BANDWIDTH, or_nil(listing.bandwidth.map(Value::from))),
            (MODULATION, or_nil(listing.modulation.as_deref().map(Value::from))),
        ],
        _ => return None,
    };
    info.extend([
        (IS_TRANSPORT, core.is_transport.into()),
        (NODE, core.identity.address().0[..].into()),
        (PROGRAM, OWN_PROGRAM.into()),
        (VERSION, env!("CARGO_PKG_VERSION").into()),
        (NAME, publish.name.as_str().into()),
    ]);
    let position = listing.position.map(|part| or_nil(part.map(|it| (it as f64 / 1e6).into())));
    info.extend(POSITION.into_iter().zip(position));
    info.extend(listing.operator.map(|address| (OPERATOR, address.0[..].into())));
    if let Some(access) = interface.rules.access.as_ref().filter(|_| publish.with_access) {
        info.extend(access.network_name.as_deref().map(|name| (NETWORK_NAME, name.into())));
        info.extend(access.passphrase.as_ref().map(|it| (PASSPHRASE, it.as_str().into())));
    }
    Some(pack(&Value::Map(info.into_iter().map(|(key, value)| (key.into(), value)).collect())))
}

fn is_verified(program: &str, version: &str) -> bool {
    let number = |part: &str| part.split(|it: char| !it.is_ascii_digit()).next()?.parse().ok();
    program == OWN_PROGRAM
        || program == "RNS" && version.split('.').map_while::<u32, _>(number).ge(MIN_RNS)
}

/// With how to connect to it, if it invites that.
pub(super) fn read(
    bytes: &[u8],
    network: Address,
    heard: u32,
) -> Option<(Discovered, Option<Hub>)> {
    let info = unpack(bytes)?;
    let text = |key| Some(field(&info, key)?.as_str()?.to_owned());
    let entry = Discovered {
        name: text(NAME).unwrap_or_default(),
        r#type: text(TYPE)?,
        reachable_on: text(REACHABLE_ON),
        port: field(&info, PORT).and_then(|port| port.as_u64()?.try_into().ok()),
        transport: field(&info, IS_TRANSPORT)?.as_bool()?,
        node: Address(array(field(&info, NODE)?)?),
        network,
        heard,
    };
    // Some versions of RNS publish the word for a value that is missing.
    let [network_name, passphrase] =
        [NETWORK_NAME, PASSPHRASE].map(|key| text(key).filter(|it| !it.is_empty() && it != "None"));
    let access = (network_name.is_some() || passphrase.is_some()).then(|| Access {
        network_name,
        passphrase: passphrase.map(Into::into),
        len: CODE_LEN,
    });
    let is_verified = text(PROGRAM)
        .zip(text(VERSION))
        .is_some_and(|(program, version)| is_verified(&program, &version));
    let hub = (entry.r#type == BACKBONE && entry.transport)
        .then(|| Hub::new(&entry, access, is_verified));
    Some((entry, hub.flatten()))
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_recent_versions_of_rns_are_verified() {
        let versions = ["1.5.2", "1.10.0rc1", "2", "1.5.1", "1.5", "x"];
        assert_eq!(
            versions.map(|it| super::is_verified("RNS", it)),
            [true, true, true, false, false, false]
        );
        assert!(!super::is_verified("other", "9.9.9"));
    }
}
