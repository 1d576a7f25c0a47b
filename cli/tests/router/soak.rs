//! `pith soak` passes for a few seconds, and catches a ring that is sabotaged.

use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pith_bench::lab::Lab;
use pith_bench::soak::{Check, Event, GROUPS, Options, Plane, Protocol, ROUTERS, Soak, Violation};
use serde_json::Value;

use crate::support::*;

#[test]
fn a_short_run_passes() -> Result<()> {
    let Some(lab) = Lab::for_test(PITH)? else { return Ok(()) };
    let flags = "soak --duration 5s --protocol cbt3 --seed 1 --json".split(' ');
    let report: Value =
        serde_json::from_str(&lab.host("box")?.check(Command::new(PITH).args(flags))?)?;
    for count in ["copies_verified", "frames_audited"] {
        assert!(report[count].as_u64() > Some(1000), "{report}");
    }
    assert_eq!((&report["protocol"], &report["violation"]), (&json!("cbt3"), &Value::Null));
    Ok(())
}

/// Requires that a round with no event of its own fails this check.
fn caught(soak: &mut Soak, check: Check) -> Result<()> {
    let patience = std::mem::replace(&mut soak.patience, Duration::from_millis(500));
    // On a busy machine so little patience may run out over something else first.
    let outcome = wait_until(&format!("the check for a {check} to fail"), || {
        let violation: Violation = soak.round(&[]).err().context("it passed")?.downcast()?;
        if violation.check == check { Ok(true) } else { Err(violation.into()) }
    });
    soak.patience = patience;
    outcome
}

/// Like [`caught`], while `meddle` is called again and again.
fn caught_during(
    soak: &mut Soak,
    check: Check,
    meddle: impl Fn() -> Result<()> + Sync,
) -> Result<()> {
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| wait_until("the round to end", || meddle().map(|()| is_over.load(Relaxed))));
        let outcome = caught(soak, check);
        is_over.store(true, Relaxed);
        outcome
    })
}

/// Memory, descriptors and buffers cannot be made to leak from outside. Their checks have tests of
/// their own.
#[test]
fn each_sabotage_is_caught_by_its_check() -> Result<()> {
    let Some(lab) = Lab::for_test(PITH)? else { return Ok(()) };
    let soak = &mut Soak::start(&lab, &Options::new(Protocol::Cbt2, 1))?;
    soak.round(&[])?;
    soak.round(&[Event::Reload(3, 2), Event::Kill(0, Plane::Control)])?;
    let [h1, h2] = [0, 1].map(|at| soak.ring.sites[at].host.clone());

    // Datagrams that the soak test did not send, and that go nowhere.
    let extra = Flow::new(&h1, Ipv4Addr::new(238, 1, 1, 1))?;
    caught_during(soak, Check::Counters, || extra.spray(1))?;

    // The first group's datagrams are played to its member h1 again.
    let (heard, wire) = (h1.tap()?, lab.interfaces(soak.ring.sites[0].router.node())[0].tap()?);
    caught_during(soak, Check::Duplicate, || {
        let fresh =
            heard.drain()?.into_iter().filter(|it| it.is_data_for(GROUPS[0]) && it.0[11] != 0);
        fresh.map(|it| [&it.0[..11], &[0], &it.0[12..]].concat()).try_for_each(|it| wire.send(&it))
    })?;

    let site = |soak: &Soak, at: usize, route: String| {
        soak.ring.sites[at].reload(&format!("static_route = [{{ {route} }}]"))
    };
    site(soak, 0, format!("group = '{}', from = 'to-h1', to = []", GROUPS[0]))?;
    caught(soak, Check::Loss)?;
    soak.ring.sites[0].reload("")?;

    // h2 is no member of that group, as far as the soak test knows.
    let unknown = Member::join(&h2, GROUPS[0])?;
    caught(soak, Check::Stray)?;
    drop(unknown);

    for at in 0..ROUTERS {
        let [from, to] = [ROUTERS - 1, 1].map(|step| (at + step) % ROUTERS + 1);
        site(soak, at, format!("group = '238.1.1.1', from = 'to-r{from}', to = ['to-r{to}']"))?;
    }
    let circling = Flow::new(&soak.ring.sites[0].link.0, Ipv4Addr::new(238, 1, 1, 1))?;
    caught_during(soak, Check::Loop, || circling.spray(1))?;

    signal(&soak.ring.sites[4].router, "controlplane", Signal::SIGKILL)?;
    caught(soak, Check::Crash)
}
