//! The tables of PIM and of the border.

use pith_controlplane::status::{Border, Core, Group};
use serde::{Deserialize, Serialize};

use super::routing::yes_or_no;
use super::table::{Row, list, optional};

/// An RP for a range of groups.
#[derive(Serialize, Deserialize)]
pub struct Rp(Core);

impl Row for Rp {
    const HEADINGS: &[&str] =
        &["GROUPS", "RP", "ORIGIN", "INTERFACE", "NEXT-HOP", "PRIORITY", "BSR", "EXPIRES"];
    const NONE: &str = "No RP is configured or learned.";

    fn cells(&self) -> Vec<String> {
        self.0.cells()
    }
}

/// PIM's state for one source of one group.
#[derive(Serialize, Deserialize)]
pub struct Source(Group);

impl Row for Source {
    const HEADINGS: &[&str] = &[
        "GROUP", "SOURCE", "STATE", "ACTIVE", "TREE", "PARENT", "UPSTREAM", "CHILDREN", "REGISTER",
        "ASSERTS",
    ];
    const NONE: &str = "PIM knows of no source.";

    fn belongs(&self) -> bool {
        self.0.pim.is_some() && self.0.source.is_some()
    }

    fn cells(&self) -> Vec<String> {
        let (Self(row), pim) = (self, self.0.pim.clone().unwrap_or_default());
        let won = pim.asserts_won.iter().map(|interface| format!("{interface}:won"));
        let lost =
            pim.asserts_lost.iter().map(|(interface, to)| format!("{interface}:lost-to-{to}"));
        vec![
            row.group.clone(),
            optional(row.source.as_ref()),
            row.state.clone(),
            yes_or_no(pim.active),
            optional(if pim.spt { Some("source") } else { row.core.map(|_| "shared") }),
            optional(row.parent.as_ref()),
            optional(row.parent_address),
            list(&row.children),
            optional(pim.register.as_ref()),
            list(won.chain(lost)),
        ]
    }
}

impl Row for Border {
    const HEADINGS: &[&str] = &["CORE", "ROLE", "DESIGNATED", "PEERS"];
    const NONE: &str =
        "No group crosses here: this is not a border router, or it is no group's core.";

    fn cells(&self) -> Vec<String> {
        vec![self.core.to_string(), self.role.clone(), optional(self.designated), list(&self.peers)]
    }
}
