//! The real binary, in network namespaces, between ordinary sockets.
//!
//! Each module begins with its topology and its list of scenarios. A scenario runs once for each
//! [`Variant`](support::Variant) that is named beside it.

/// Declares a test for each variant of each scenario.
macro_rules! scenarios {
    ($($scenario:ident: $($variant:ident)+;)*) => {$(
        mod $scenario {$(
            #[test]
            fn $variant() -> anyhow::Result<()> {
                crate::support::run(crate::support::Variant::$variant(), super::$scenario)
            }
        )+}
    )*};
}

mod bird;
mod bootstrap;
mod border;
mod cloud;
mod commands;
mod dissector;
mod doctor;
mod explain;
mod field;
mod filters;
mod forwarding;
mod frr;
mod guest;
mod igmp;
mod imports;
mod install;
mod jumbo;
mod lans;
mod load;
mod manual;
mod monitoring;
mod pim;
mod planes;
mod policy;
mod ports;
mod privileges;
mod reload;
mod repair;
mod restarts;
mod senders;
mod showpieces;
mod soak;
mod support;
mod unicast_links;
mod version3;
mod vlans;
