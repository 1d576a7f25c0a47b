//! A link that carries no multicast: its switch floods none.
//!
//! ```text
//! h1 ── r1 (core) ──┬── r2 ── h2
//!                   └── r3 ── h3
//! ```

use crate::support::*;

scenarios! {
    each_child_is_served_by_its_address: v2 v3 offload;
}

fn each_child_is_served_by_its_address(net: &Net) -> Result<()> {
    let nodes = net.gateways(["r1", "r2", "r3"])?;
    let [r1, r2, r3] = &nodes;
    let wan = net.lan("wan", &nodes.each_ref())?;
    wan.switch.sh("for n in 1 2 3; do bridge link set dev to-r$n mcast_flood off; done")?;
    let hosts = [net.stub(r1, "h1")?, net.stub(r2, "h2")?, net.stub(r3, "h3")?];
    net.route()?;
    let core = net.port(r1, "to-h1")?.address;
    // r3 learns it from the device, and the others from their files.
    wan.ports[2].set("multicast off")?;
    let start = |node, keys| net.quick(node).core(GROUPS, core).interface("to-wan", keys).start();
    let [r1, _r2, r3] =
        [start(r1, "multicast = false")?, start(r2, "multicast = false")?, start(r3, "")?];

    let [first, second, third] = all(hosts.each_ref().map(|host| Member::join(host, GROUP)))?;
    let [parent, staying, leaving] = [0, 1, 2].map(|index| wan.ports[index].address);
    r1.wait_for_row("groups", json!({ "group": GROUP, "peers": [staying, leaving] }))?;
    r3.wait_for_row("groups", json!({ "parent": "to-wan", "parent_address": parent }))?;
    exchange(&[&first, &second, &third])?;

    let flow = Flow::new(&hosts[0], GROUP)?;
    flow.outlives(&second, Duration::ZERO, || {
        drop(third);
        r1.wait_for_row("groups", json!({ "group": GROUP, "peers": [staying] })).map(drop)
    })?;
    let received = r3.counter("rx_bytes")?;
    flow.delivers(&[&second], 100, 1000)?;
    assert!(r3.counter("rx_bytes")? - received < 10_000, "r3 still gets copies");
    Ok(())
}
