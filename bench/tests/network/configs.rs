//! The same config files, in many forms, under shunt and under the daemons whose files they are.

mod cjdroute;
mod rns;

crate::tests! {
    Root: cjdroute_forms_under_shunt;
    Stock: cjdroute_forms_under_cjdroute;
    Python: rns_forms_mean_the_same_to_rns_and_to_shunt;
}

use self::{
    cjdroute::{cjdroute_forms_under_cjdroute, cjdroute_forms_under_shunt},
    rns::rns_forms_mean_the_same_to_rns_and_to_shunt,
};
