//! Two border routers between a CBT domain and a PIM one. Both own the core's address.
//!
//! ```text
//! i1 ──┐            ┌── b1 ──┐
//!      c ── inside ─┤        ├── p (RP) ── out
//! i2 ──┘            └── b2 ──┘
//! ```

use crate::support::*;

scenarios! {
    traffic_crosses_once_in_both_directions: v2 v3 offload;
    the_standby_takes_over: v2 v3;
    check_refuses_a_border_router_that_is_no_core: v2;
}

const CORE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);

struct Domains {
    /// The designated one first.
    borders: [Router; 2],
    c: Router,
    p: Router,
    /// `i1`, `i2` and `out`.
    hosts: [Interface; 3],
}

impl Domains {
    fn new(net: &Net) -> Result<Self> {
        let [b1, b2, c, p] = &net.gateways(["b1", "b2", "c", "p"])?;
        net.lan("inside", &[b1, b2, c])?;
        net.link(b1, p)?;
        net.link(b2, p)?;
        let hosts = all([net.stub(c, "i1"), net.stub(c, "i2"), net.stub(p, "out")])?;
        net.route()?;
        let rp = rp(GROUPS, net.port(p, "to-out")?.address);
        let p = net.pim(p).toml(&rp).start()?;
        let border = |node: &Node, role| {
            node.ip(&format!("address add {CORE}/32 dev lo"))?;
            let router = speak_pim(net.inside(node, CORE), "to-p").toml(&rp).start()?;
            router.wait_for_row("borders", json!({ "role": role })).map(|_| router)
        };
        let borders = [border(b1, "designated")?, border(b2, "standby")?];
        // Joins and tunnels reach the standby first, which must pass them on.
        c.ip(&format!("route add {CORE} via {}", net.port(b2, "to-inside")?.address))?;
        let c = net.inside(c, CORE).start()?;
        ["to-i1", "to-i2"].into_iter().try_for_each(|port| c.wait_to_be_dr(port))?;
        Ok(Self { borders, c, p, hosts })
    }
}

fn traffic_crosses_once_in_both_directions(net: &Net) -> Result<()> {
    let Domains { borders: _borders, c, p, hosts: [i1, i2, out] } = Domains::new(net)?;
    let outside = Member::join(&out, OTHER_GROUP)?;
    p.wait_for_row("groups", json!({ "group": OTHER_GROUP }))?;
    let flow = Flow::new(&i1, OTHER_GROUP)?;
    flow.sends_one(&[&outside], 18).context("a sender inside, and members only outside")?;
    flow.settles(&[&outside])?;

    let [near, far] = all([&i2, &out].map(|host| Member::join(host, GROUP)))?;
    p.wait_for_row("groups", json!({ "group": GROUP, "children": ["to-b1", "to-out"] }))?;
    c.wait_for_row("groups", json!({ "group": GROUP, "state": "on-tree" }))?;
    // From the first datagram on, none comes back from the RP to the member inside.
    let flow = Flow::new(&i1, GROUP)?;
    flow.delivers(&[&near], 100, 18)?;
    flow.settles(&[&near, &far])?;
    Flow::new(&out, GROUP)?.delivers(&[&near], 100, 18)?;

    let channels = [(&i2, &out), (&out, &i1)];
    channels.into_iter().try_for_each(|(receiver, source)| {
        let member = Member::subscribe(receiver, source, CHANNEL)?;
        Flow::new(source, CHANNEL)?.settles(&[&member])
    })
}

fn the_standby_takes_over(net: &Net) -> Result<()> {
    let Domains { borders: [mut b1, b2], c: _c, p, hosts: [i1, _, out] } = Domains::new(net)?;
    let members = [Member::join(&i1, GROUP)?, Member::join(&out, GROUP)?];
    let channel = Member::subscribe(&i1, &out, CHANNEL)?;
    let all_flow = || {
        Flow::new(&i1, GROUP)?.settles(&[&members[1]])?;
        Flow::new(&out, GROUP)?.settles(&[&members[0]])?;
        Flow::new(&out, CHANNEL)?.settles(&[&channel])
    };
    all_flow()?;
    b1.kill();
    let way = net.port(b2.node(), "to-p")?.address;
    p.node().ip(&format!("route replace {} via {way}", i1.subnet))?;
    b2.wait_for_row("borders", json!({ "role": "designated", "peers": [] }))?;
    all_flow()?;
    b1.start()?;
    b1.wait_for_row("borders", json!({ "role": "standby" }))?;
    all_flow()
}

fn check_refuses_a_border_router_that_is_no_core(net: &Net) -> Result<()> {
    let Star { node, .. } = Star::new(net)?;
    let router = speak_pim(net.inside(&node, CORE), "to-h1").write()?;
    let refusal = node.check(&mut router.command("check")).err().context("it passes")?.to_string();
    assert!(refusal.contains("must be the core of the groups that cross"), "{refusal}");
    node.ip(&format!("address add {CORE}/32 dev lo"))?;
    node.check(&mut router.command("check")).map(drop)
}
