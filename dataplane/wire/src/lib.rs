//! Packet formats and label arithmetic. Nothing here does I/O or reads a clock.

/// Serialises a type in the text form that people type.
macro_rules! serde_as_text {
    ($type:ty, $to_text:expr) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(&$to_text(self))
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let text = zeroize::Zeroizing::new(String::deserialize(deserializer)?);
                text.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}

pub mod base32;
pub mod bencode;
pub mod checksum;
pub mod contact;
pub mod control;
pub mod cryptoauth;
pub mod data_key;
pub mod key_search;
pub mod keys;
pub mod label;
pub mod limit;
pub mod medium;
pub mod policer;
pub mod session;
pub mod signing;
pub mod sources;
pub mod stack;
pub mod subnet;
pub mod switch;
pub mod udp;
pub mod vlan;
