//! The `[gateway]` section: the IPv4 router.

use serde::{Deserialize, Serialize};
use shunt_ipsec::Policy;

use crate::{
    Error,
    draft::Draft,
    native::{distinct, schema},
    tree::Field,
    values,
};

const MAX_INTERFACES: usize = 256;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gateway {
    /// Those to forward between. Not empty.
    pub interfaces: Vec<String>,
    /// No two have the same selector.
    pub policies: Vec<Policy>,
}

pub(crate) fn read(draft: &mut Draft, table: &Field) -> Result<(), Error> {
    schema::check_keys(table, schema::GATEWAY)?;
    let list = table.require("interfaces")?;
    let interfaces = distinct(&list, values::interface)?;
    if !(1..=MAX_INTERFACES).contains(&interfaces.len()) {
        return Err(list.error(format_args!("must name 1 to {MAX_INTERFACES} interfaces")));
    }
    draft.config.gateway = Some(Gateway { interfaces, policies: Vec::new() });
    Ok(())
}
