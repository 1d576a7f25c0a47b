//! Version 3: what a DR knows of the routers that carry its LAN at several granularities.

use pith_controlplane::cbt::scope::{ANY, Groups};
use pith_controlplane::settings::OriginationKind::Join;
use pith_sim::{Kind, Tamper};

use super::outsiders::border;
use super::*;

/// In 239.1.0.0/16, as `G` is, but outside `G`'s /24.
const NEIGHBOR: Ipv4Addr = Ipv4Addr::new(239, 1, 2, 1);
/// Only a join of the whole /16 brings this.
const UNJOINED: Ipv4Addr = Ipv4Addr::new(239, 1, 3, 1);

/// If the DR forgot both states before the core let go, it would tunnel what the core sends back.
#[test]
fn a_narrow_state_is_remembered_while_the_wide_one_above_it_is_in_doubt() {
    for seconds in 0..30 {
        let mut topology = Topology::new(2, Version::V3);
        let lan = topology.connect(Kind::Lan, &[1, 0]);
        let (top, guest) = (topology.add_stub(0), topology.add_host(lan));
        let mut sim = start(topology, 0, &[guest]);
        sim.join(top, G);
        let [narrow, wide] = [G.into(), Groups::Range(net("239.1.0.0/16"))].map(Scope::any_source);
        for scope in [narrow, wide] {
            sim.say(guest, None, &join_of(&sim, guest, 0, scope, Options::default()));
            sim.pass(0.01);
        }
        sim.say(guest, None, &Message::Quit(list_of(&sim, guest, &[wide])));
        sim.pass(f64::from(seconds));
        sim.say(guest, None, &Message::Quit(list_of(&sim, guest, &[narrow])));
        for _ in 0..300 {
            sim.pass(0.1);
            assert!(sim.received(guest, top, G) <= 1, "{seconds}");
        }
        assert_eq!(sim.received(guest, top, G), 1);
    }
}

/// The DR, r3, hangs from r1 for a group and the /24 around it, and from r2 for another group.
#[test]
fn a_wide_join_wins_a_lan_from_a_router_that_flushes_its_states_one_by_one() {
    let mut topology = Topology::new(4, Version::V3);
    topology.connect(Kind::PointToPoint, &[0, 1]);
    topology.connect(Kind::PointToPoint, &[0, 2]);
    topology.connect(Kind::Lan, &[3, 1, 2]);
    topology.set_cost(topology.end(2, 1).unwrap(), 50);
    let top = topology.add_stub(0);
    let joins = ["239.1.1.0/24", "239.1.0.0/16"].map(|groups| (Join, Some(groups), ANY));
    let outside = border(&mut topology, 3, &joins);
    let mut later = std::mem::take(&mut topology.settings[3].cbt.originations).into_iter();
    let mut sim = start(topology, 0, &[top]);
    for group in [G, NEIGHBOR] {
        sim.join(outside, group);
        sim.pass(1.0);
        sim.topology.settings[3].cbt.originations.extend(later.next());
        sim.reload(3);
        sim.pass(12.0);
        sim.topology.set_cost(sim.topology.end(1, 0).unwrap(), 55);
        sim.reroute(Duration::ZERO);
        sim.pass(1.0);
    }
    assert_eq!([G, NEIGHBOR, UNJOINED].map(|group| sim.received(top, outside, group)), [1; 3]);
    assert_eq!(sim.states(1), []);
}

/// The DR, r1, hands r2's join back because the core was once silent. Its own members' join follows.
#[test]
fn a_wide_join_that_comes_back_to_a_dr_with_members_is_not_handed_round_again() {
    let mut topology = Topology::new(4, Version::V3);
    topology.connect(Kind::PointToPoint, &[0, 1]);
    let lan = topology.connect(Kind::Lan, &[1, 2, 3]);
    let (top, member) = (topology.add_stub(0), topology.add_host(lan));
    let outside = border(&mut topology, 2, &[(Join, Some("239.1.0.0/16"), ANY)]);
    let later = std::mem::take(&mut topology.settings[2].cbt.originations);
    let mut sim = start(topology, 0, &[top]);
    sim.join(member, G);
    sim.pass(1.0);
    lose(&mut sim, 0, is_ack);
    sim.topology.settings[2].cbt.originations = later;
    sim.reload(2);
    sim.pass(12.0);
    sim.tamper = Tamper::default();
    sim.pass(30.0);
    assert_eq!([sim.received(top, member, G), sim.received(top, outside, UNJOINED)], [1, 1]);
}
