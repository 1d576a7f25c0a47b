//! A control plane that dies, hangs or is killed in the middle of its work.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::Result;
use pith_bench::lab::{Wire, wait_until};
use pith_ipc::counters::Counter;
use pith_ipc::session::Client;
use pith_ipc::trace::rehearse;
use pith_ipc::{Entry, Key, LinkId, PortId, Update};

use crate::rig::{GROUP, Plane, Star, UDP_PORT, undisturbed};

const STALE_TIME: Duration = Duration::from_millis(300);

/// A data plane with one entry, and the connection of its control plane.
fn start(star: &Star) -> Result<(Plane, Client)> {
    let (mut plane, control_plane) = (star.start()?, Client::connect(&star.settings.run_dir)?);
    assert!(control_plane.beat());
    wait_until("the beat", || Ok(plane.describe()?.control_plane_absent.is_none()))?;
    plane.send(Update::StaleTime(Some(STALE_TIME))).and(plane.settle())?;
    Ok((plane, control_plane))
}

/// Each look is one more client, and the rig's own stays connected.
fn wait_for_expiry(plane: &Plane) -> Result<()> {
    wait_until("expiry", || plane.describe().map(|it| (it.entries, it.expired_entries) == (0, 1)))
}

#[test]
fn entries_outlive_a_dead_control_plane_by_the_stale_time() -> Result<()> {
    let Some(star) = Star::new(&[Wire::default(); 2])? else { return Ok(()) };
    let (plane, control_plane) = start(&star)?;
    let death = Instant::now();
    drop(control_plane);
    wait_for_expiry(&plane)?;
    assert!(death.elapsed() >= STALE_TIME);
    star.hosts[0].sender(8)?.send_to(b"too late", (GROUP, UDP_PORT))?;
    plane.wait_for_count(0, Counter::NoCore, 1)
}

#[test]
fn a_silent_control_plane_is_given_up_and_cut_off() -> Result<()> {
    let Some(star) = Star::new(&[Wire::default(); 2])? else { return Ok(()) };
    let last_beat = Instant::now();
    let (plane, control_plane) = start(&star)?;
    wait_for_expiry(&plane)?;
    assert!(last_beat.elapsed() >= Duration::from_secs(5));
    assert!(!control_plane.beat());
    Ok(())
}

/// The output of each of some groups, as a control plane wants it.
type State = BTreeMap<Ipv4Addr, u16>;

fn group(number: u8) -> Ipv4Addr {
    Ipv4Addr::new(239, 7, 7, number)
}

fn update(group: Ipv4Addr, output: Option<u16>) -> Update {
    let (accept, outputs) = (vec![LinkId(0)], output.into_iter().map(LinkId).collect());
    let entry = output.map(|_| Entry { accept, outputs, ..Entry::default() });
    Update::Entry(Key::any_source(group), entry)
}

/// All that one control plane writes in its life, and what it wants at the end.
fn life(random: &mut fastrand::Rng) -> (Vec<Update>, State) {
    let mut change = || (group(random.u8(..16)), random.bool().then(|| random.u16(1..3)));
    let mut state = State::from([(GROUP, 1)]);
    state.extend((0..20).map(|_| change()).filter_map(|(group, to)| Some((group, to?))));
    let mut updates = vec![Update::SyncBegin];
    updates.extend(state.iter().map(|(group, output)| update(*group, Some(*output))));
    updates.push(Update::SyncEnd);
    for (group, output) in (0..10).map(|_| change()) {
        state.remove(&group);
        state.extend(output.map(|output| (group, output)));
        updates.push(update(group, output));
    }
    (updates, state)
}

/// A record is published whole or not at all, so a kill leaves some first part of the updates.
#[test]
fn the_cache_converges_wherever_control_planes_are_killed() -> Result<()> {
    let Some(star) = Star::new(&[Wire::default(); 3])? else { return Ok(()) };
    let mut plane = star.start()?;
    undisturbed(&star.hosts[0], &star.hosts[1], || {
        for seed in 0..12 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut wanted = State::new();
            for lives_left in (0..random.usize(2..6)).rev() {
                let (mut updates, state) = life(&mut random);
                if lives_left > 0 {
                    updates.truncate(random.usize(..updates.len()));
                }
                plane.reconnect()?;
                updates.into_iter().try_for_each(|update| plane.send(update))?;
                wanted = state;
            }
            plane.settle()?;
            assert_eq!(plane.describe()?.entries, wanted.len() as u64, "seed {seed}");
            for group in (0..16).map(group) {
                wait_until(&format!("{group} at the worker, with seed {seed}"), || {
                    let record =
                        rehearse(&plane.client.shared, PortId(0), star.hosts[0].address, group)?;
                    Ok(record.copies.iter().map(|it| it.link.0).eq(wanted.get(&group).copied()))
                })?;
            }
        }
        Ok(())
    })
}
