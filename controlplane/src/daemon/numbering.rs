//! The ports' numbers, which a reload and a recovery must keep.
//!
//! A configuration numbers its interfaces in the order of the file. The router's state knows them
//! by the numbers that they had when it was made, so each new configuration is renumbered.

use std::collections::BTreeMap;

use pith_ipc::{MAX_PORTS, PortId};
use serde::{Deserialize, Serialize};

use super::{Error, Setup};
use crate::policy::PortPolicy;
use crate::settings::{Interface, Settings};

/// What a journal's records assume of the configuration.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Numbering {
    /// CBT's.
    pub version: u8,
    /// Each port's name and protocol.
    pub ports: Vec<(String, String)>,
}

impl Numbering {
    pub fn of(settings: &Settings) -> Self {
        let port = |it: &Interface| (it.name.clone(), it.protocol.to_string());
        let ports = settings.interfaces.iter().map(port).collect();
        Self { version: settings.cbt.version as u8, ports }
    }

    /// The names under which `settings` may inherit these numbers. What was remembered of an
    /// interface that has changed its protocol must reach no port, so its name matches none.
    pub fn heirs(&self, settings: &Settings) -> Vec<&str> {
        let ours = Self::of(settings).ports;
        let is_kept = |port: &(String, String)| port.0.is_empty() || ours.contains(port);
        self.ports.iter().map(|port| if is_kept(port) { &port.0[..] } else { "/" }).collect()
    }
}

/// Gives each interface the number that its name has in `old`. A new one gets a place that was
/// vacant already, or else the next: the place of one that goes now may still be in use.
pub fn renumber(mut setup: Setup, old: &[&str]) -> Result<Setup, Error> {
    let known: BTreeMap<&str, usize> = old.iter().copied().zip(0..).collect();
    let mut free = (0..MAX_PORTS).filter(|place| old.get(*place).is_none_or(|it| it.is_empty()));
    let (mut interfaces, mut policies) = (vec![Interface::vacant(); old.len()], Vec::new());
    let mut numbers = Vec::new();
    for (port, interface) in (0..).map(PortId).zip(setup.settings.interfaces) {
        let kept = known.get(&interface.name[..]).copied().filter(|_| !interface.is_vacant());
        let place = kept.or_else(|| free.next()).ok_or(Error::NoPlace)?;
        interfaces.resize(interfaces.len().max(place + 1), Interface::vacant());
        policies.resize(interfaces.len(), PortPolicy::OPEN);
        (interfaces[place], policies[place]) = (interface, setup.policy.port(port).clone());
        numbers.push(PortId(place as u16));
    }
    (setup.settings.interfaces, setup.policy.ports) = (interfaces, policies);
    let Settings { static_routes, cbt, .. } = &mut setup.settings;
    let routed = static_routes.iter_mut().flat_map(|it| it.to.iter_mut().chain([&mut it.from]));
    for port in routed.chain(cbt.originations.iter_mut().filter_map(|it| it.port.as_mut())) {
        *port = numbers.get(port.index()).copied().unwrap_or(*port);
    }
    Ok(setup)
}

#[cfg(test)]
mod tests {
    use pith_ipc::Allowed;

    use super::*;
    use crate::settings::{Routing, StaticRoute};

    fn setup(names: &[&str]) -> Setup {
        let interfaces = names.iter().copied().map(Interface::new).collect();
        Setup::new(Settings { interfaces, ..crate::fixtures::settings() })
    }

    fn names(setup: &Setup) -> Vec<&str> {
        setup.settings.interfaces.iter().map(|it| &it.name[..]).collect()
    }

    #[test]
    fn interfaces_keep_their_numbers_and_take_their_routes_and_policy_along() {
        let mut new = setup(&["d", "c", "e", "a"]);
        let group = "239.1.1.1/32".parse().unwrap();
        let route = |from, to| StaticRoute {
            group,
            source: group,
            from: PortId(from),
            to: vec![PortId(to)],
        };
        new.settings.static_routes.push(route(3, 1));
        new.policy.ports.push(PortPolicy { join: Allowed::Only(Vec::new()), ..PortPolicy::OPEN });
        let new = renumber(new, &["a", "b", "", "c"]).unwrap();
        assert_eq!(names(&new), ["a", "", "d", "c", "e"]);
        assert_eq!(new.settings.static_routes, [route(0, 3)]);
        let open = new.policy.ports.iter().map(|port| *port == PortPolicy::OPEN);
        assert!(open.eq([true, true, false, true, true]));
    }

    #[test]
    fn a_port_of_another_protocol_inherits_nothing_and_places_run_out() {
        let (old, mut new) = (Numbering::of(&setup(&["a", "b"]).settings), setup(&["b", "a"]));
        new.settings.interfaces[1].protocol = Routing::Pim;
        let heirs = old.heirs(&new.settings);
        assert_eq!(names(&renumber(new, &heirs).unwrap()), ["", "b", "a"]);
        assert!(matches!(renumber(setup(&["a"]), &["x"; MAX_PORTS]), Err(Error::NoPlace)));
    }
}
