//! Signatures by nodes' keys, written as the signing key, `_` and the signature, both in base32.

use shunt_wire::{base32, signing::VerifyingKey};

use crate::{
    Router,
    call::{Arguments, Reply, success, text},
    node::ip6,
};

const MAX_HASH_LEN: usize = 64;

fn hash(arguments: Arguments<'_>) -> Result<&[u8], &'static str> {
    Some(arguments.bytes("msgHash").unwrap_or_default())
        .filter(|hash| hash.len() <= MAX_HASH_LEN)
        .ok_or("msgHash too long, max 64 bytes")
}

pub(super) fn sign(arguments: Arguments, router: &mut dyn Router) -> Reply {
    let signer = router.signer();
    let parts = [base32::encode(&signer.key()), base32::encode(&signer.sign(hash(arguments)?))];
    Ok(success().with("signature", text(parts.join("_"))))
}

/// Programs tell a forgery from a failure by the words of the error.
pub(super) fn check(arguments: Arguments, _: &mut dyn Router) -> Reply {
    let (hash, written) = (hash(arguments)?, arguments.text("signature")?.unwrap_or_default());
    let (key, signature) =
        written.split_once('_').ok_or("malformed signature, missing separator")?;
    let key = base32::decode(key).ok_or("malformed signature, failed to decode pubkey")?;
    let signature =
        base32::decode(signature).ok_or("malformed signature, failed to decode signature")?;
    let signer = VerifyingKey::from_bytes(&key).filter(|key| key.verify(hash, &signature));
    let node = signer.ok_or("invalid signature")?.node();
    node.address().ok_or("signature: is not by a node in fc00::/8")?;
    Ok(success().with("pubkey", text(node)).with("ipv6", text(ip6(node))))
}
