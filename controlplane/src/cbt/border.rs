//! What a border router asks of CBT.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use super::{Cbt, Context, NOWHERE};
use crate::Time;
use crate::cores::CoreMap;
use crate::network::Neighbor;

impl Cbt {
    /// Follows a change in the part that we play for `cores`, addresses of ours. For some of them
    /// `deputies` names the router that is to be the core in our place.
    pub(crate) fn set_deputies(
        &mut self,
        cx: Context,
        cores: impl Iterator<Item = Ipv4Addr>,
        deputies: BTreeMap<Ipv4Addr, Neighbor>,
    ) {
        self.deputies = deputies;
        cores.for_each(|core| self.forest.mark_dirty(self.forest.of_core(core)));
        self.handle_routes(cx);
    }

    /// Says whether the PIM side or a program here needs a group, which keeps us on its tree.
    pub(crate) fn set_exported(&mut self, now: Time, group: Ipv4Addr, wanted: bool) {
        self.set_members(now, NOWHERE, group, wanted);
    }

    /// Which core serves which groups.
    pub(crate) fn core_map(&self) -> &CoreMap {
        &self.cores
    }
}
