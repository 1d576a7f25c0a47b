//! The tables of what the control plane knows.

use std::fmt::Display;

use pith_controlplane::status::{Core, Group, Interface, Member, Neighbor};

use super::table::{Row, list, optional, seconds};

/// An address, marked if it is this router's.
fn marked(address: Option<impl Display>, is_ours: bool) -> String {
    optional(address.map(|address| format!("{address}{}", if is_ours { "(self)" } else { "" })))
}

pub fn yes_or_no(answer: bool) -> String {
    if answer { "yes" } else { "no" }.into()
}

impl Row for Interface {
    const HEADINGS: &[&str] =
        &["INTERFACE", "STATE", "PROTOCOL", "ADDRESSES", "MTU", "MULTICAST", "DR", "QUERIER"];
    const NONE: &str = "No interfaces.";

    fn cells(&self) -> Vec<String> {
        let owns =
            |querier| self.addresses.iter().any(|own| own.starts_with(&format!("{querier}/")));
        vec![
            self.name.clone(),
            self.state.clone(),
            self.protocol.clone(),
            list(&self.addresses),
            optional(self.mtu),
            yes_or_no(self.multicast),
            marked(self.dr, self.is_dr),
            marked(self.querier, self.querier.is_some_and(owns)),
        ]
    }

    fn description(&self) -> Option<&str> {
        self.description.as_deref()
    }
}

impl Row for Group {
    const HEADINGS: &[&str] = &[
        "GROUP", "SOURCE", "STATE", "CORE", "PARENT", "UPSTREAM", "CHILDREN", "MEMBERS", "PRUNED",
    ];
    const NONE: &str = "No trees and no static routes.";

    fn cells(&self) -> Vec<String> {
        vec![
            if self.kind == "(*,Core)" { "*".into() } else { self.group.clone() },
            self.source.as_deref().unwrap_or("*").into(),
            self.state.clone(),
            optional(self.core),
            optional(self.parent.as_ref()),
            optional(self.parent_address),
            list(&self.children),
            list(&self.members),
            list(&self.pruned),
        ]
    }
}

impl Row for Member {
    const HEADINGS: &[&str] =
        &["INTERFACE", "GROUP", "IGMP", "REPORTER", "EXPIRES", "MODE", "SOURCES"];
    const NONE: &str = "No members.";

    fn cells(&self) -> Vec<String> {
        vec![
            self.interface.clone(),
            self.group.to_string(),
            format!("v{}", self.version),
            self.reporter.map_or("static".into(), |reporter| reporter.to_string()),
            seconds(self.expires_in),
            self.mode.clone(),
            list(&self.sources),
        ]
    }
}

impl Row for Neighbor {
    const HEADINGS: &[&str] =
        &["INTERFACE", "NEIGHBOR", "SPEAKS", "DR", "PREFERENCE", "HEARD", "EXPIRES", "BFD"];
    const NONE: &str = "No other router has been heard.";

    fn cells(&self) -> Vec<String> {
        let mismatch = if self.version_mismatch { "(mismatch)" } else { "" };
        let cbt = self.version.map(|version| format!("cbt-v{version}{mismatch}"));
        let pim = self.pim.as_ref();
        vec![
            self.interface.clone(),
            self.address.to_string(),
            optional(cbt.or(pim.map(|_| "pim".into()))),
            yes_or_no(self.is_dr),
            optional(self.preference.map(u32::from).or(pim.and_then(|pim| pim.dr_priority))),
            seconds(self.last_heard),
            seconds(pim.and_then(|pim| pim.expires_in)),
            optional(self.bfd.as_ref()),
        ]
    }
}

impl Row for Core {
    const HEADINGS: &[&str] =
        &["GROUPS", "CORE", "ORIGIN", "INTERFACE", "NEXT-HOP", "PRIORITY", "BSR", "EXPIRES"];
    const NONE: &str = "No core is configured or learned.";

    fn cells(&self) -> Vec<String> {
        let no_route = (!self.local).then_some("no-route");
        vec![
            self.groups.clone(),
            marked(Some(self.address), self.local),
            self.origin.clone(),
            optional(self.interface.as_deref().or(no_route)),
            optional(self.next_hop),
            optional(self.priority),
            optional(self.bsr),
            seconds(self.expires_in),
        ]
    }
}
