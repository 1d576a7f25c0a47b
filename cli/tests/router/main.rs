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
mod filters;
mod forwarding;
mod frr;
mod igmp;
mod lans;
mod load;
mod pim;
mod planes;
mod ports;
mod repair;
mod senders;
mod showpieces;
mod support;
mod unicast_links;
mod version3;
mod vlans;
