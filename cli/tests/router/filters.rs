//! IGMPv3 source filters, fast leave and static joins, checked on the member's wire.
//!
//! ```text
//! h1 ── r1 ── r2 (core) ── r3 ── h3        h1 and h2 send; h3 filters
//!             │
//!             h2
//! ```

use std::os::fd::AsRawFd;

use nix::libc;

use crate::support::*;

scenarios! {
    only_included_sources_reach_the_wire: v2 v3 offload;
    a_blocked_source_stays_off_the_wire: v2 v3 offload;
    an_any_source_join_does_not_disturb_a_channel: v2 v3;
    a_host_keeps_the_source_that_its_neighbour_drops: v2 v3;
    a_version_2_host_gets_what_a_newer_one_blocks: v2;
    fast_leave_asks_nobody: v2;
    static_joins_need_no_host: v2 v3;
}

/// Sets one of the socket options that name a source.
#[allow(unsafe_code)]
fn filter(member: &Member, option: libc::c_int, source: &Interface) -> Result<()> {
    let address =
        |address: Ipv4Addr| libc::in_addr { s_addr: u32::from_ne_bytes(address.octets()) };
    let request = libc::ip_mreq_source {
        imr_multiaddr: address(member.group),
        imr_interface: address(member.port.address),
        imr_sourceaddr: address(source.address),
    };
    let (socket, length) = (member.socket.as_raw_fd(), size_of_val(&request) as libc::socklen_t);
    // SAFETY: the pointer and the length are those of `request`, which the kernel only reads.
    let result = unsafe {
        libc::setsockopt(socket, libc::IPPROTO_IP, option, (&raw const request).cast(), length)
    };
    Ok(nix::Error::result(result).map(drop)?)
}

/// A chain in which `h1` and `h2` are members of the group, and send to it.
struct Senders {
    chain: Chain,
    routers: [Router; 3],
    flows: [Flow; 2],
    /// For each flow, the other sender's socket.
    witnesses: [Member; 2],
}

impl Senders {
    fn start(net: &Net, keys_of_h3: &str) -> Result<Self> {
        let chain = Chain::new(net)?;
        let ([r1, r2, r3], [h1, h2, _]) = (chain.configs(net), &chain.hosts);
        let routers = [r1.start()?, r2.start()?, r3.interface("to-h3", keys_of_h3).start()?];
        let witnesses = [Member::join(h2, GROUP)?, Member::join(h1, GROUP)?];
        routers[0].wait_for_tree(GROUP, Some("to-r2"), &["to-h1"])?;
        let flows = [Flow::new(h1, GROUP)?, Flow::new(h2, GROUP)?];
        Ok(Self { chain, routers, flows, witnesses })
    }
}

fn only_included_sources_reach_the_wire(net: &Net) -> Result<()> {
    let Senders { chain, routers, flows, witnesses } = Senders::start(net, "")?;
    let [h1, h2, h3] = &chain.hosts;
    let member = Member::unjoined(h3, GROUP)?;
    filter(&member, libc::IP_ADD_SOURCE_MEMBERSHIP, h1)?;
    flows[0].reaches(&[&member])?;
    flows[1].avoids(h3, &witnesses[1])?;
    routers[2].wait_for_row("members", json!({ "mode": "include", "sources": [h1.address] }))?;
    // A filter does not stop its own host from sending.
    Flow::new(h3, GROUP)?.reaches(&witnesses.each_ref())?;

    filter(&member, libc::IP_ADD_SOURCE_MEMBERSHIP, h2)?;
    filter(&member, libc::IP_DROP_SOURCE_MEMBERSHIP, h1)?;
    flows[1].reaches(&[&member])?;
    flows[0].leaves(h3, &witnesses[0])?;
    drop(member);
    routers[2].wait_for_no_row("groups", json!({}))
}

fn a_blocked_source_stays_off_the_wire(net: &Net) -> Result<()> {
    let Senders { chain, routers, flows, witnesses } = Senders::start(net, "")?;
    let [h1, _, h3] = &chain.hosts;
    let member = Member::join(h3, GROUP)?;
    flows[0].reaches(&[&member])?;
    flows[1].outlives(&member, Duration::ZERO, || {
        filter(&member, libc::IP_BLOCK_SOURCE, h1)?;
        let blocked = json!({ "mode": "exclude", "sources": [h1.address] });
        routers[2].wait_for_row("members", blocked).map(drop)
    })?;
    flows[0].leaves(h3, &witnesses[0])?;
    filter(&member, libc::IP_UNBLOCK_SOURCE, h1)?;
    flows[0].reaches(&[&member])
}

/// One router with two senders, each on a link of its own, and two hosts that share a LAN.
struct Neighbors {
    router: Router,
    senders: [Interface; 2],
    hosts: [Interface; 2],
}

impl Neighbors {
    fn start(net: &Net) -> Result<Self> {
        let node = net.gateway("r1")?;
        let senders = all(["s1", "s2"].map(|host| net.stub(&node, host)))?;
        let lan = net.lan("lan", &[&node, &net.host("h1")?, &net.host("h2")?])?.ports;
        net.route()?;
        let core = lan[0].address;
        let router = net.quick(&node).core(GROUPS, core).core("232.0.0.0/8", core).start()?;
        Ok(Self { router, senders, hosts: [lan[1].clone(), lan[2].clone()] })
    }
}

fn an_any_source_join_does_not_disturb_a_channel(net: &Net) -> Result<()> {
    let Neighbors { router, senders: [s1, s2], hosts: [h1, h2] } = Neighbors::start(net)?;
    let (subscriber, witness) =
        (Member::subscribe(&h1, &s1, CHANNEL)?, Member::subscribe(&s1, &s2, CHANNEL)?);
    let channel = Flow::new(&s1, CHANNEL)?;
    channel.reaches(&[&subscriber])?;
    let ignored = Member::join(&h2, CHANNEL)?;
    router.wait_for_count("igmp_ssm_without_source", 1)?;
    Flow::new(&s2, CHANNEL)?.avoids(&h2, &witness)?;
    drop(ignored);
    channel.reaches(&[&subscriber])
}

fn a_host_keeps_the_source_that_its_neighbour_drops(net: &Net) -> Result<()> {
    let Neighbors { router, senders: [s1, s2], hosts: [h1, h2] } = Neighbors::start(net)?;
    let (stays, leaves) =
        (Member::subscribe(&h1, &s1, GROUP)?, Member::subscribe(&h2, &s1, GROUP)?);
    filter(&leaves, libc::IP_ADD_SOURCE_MEMBERSHIP, &s2)?;
    Flow::new(&s2, GROUP)?.reaches(&[&leaves])?;
    let flow = Flow::new(&s1, GROUP)?;
    flow.reaches(&[&stays, &leaves])?;
    // The router asks about both sources, and drops the one for which no host answers.
    flow.outlives(&stays, Duration::ZERO, || {
        drop(leaves);
        router.wait_for_row("members", json!({ "sources": [s1.address] })).map(drop)
    })
}

fn a_version_2_host_gets_what_a_newer_one_blocks(net: &Net) -> Result<()> {
    let Neighbors { router, senders: [s1, _], hosts: [h1, h2] } = Neighbors::start(net)?;
    h1.node.sysctl("net.ipv4.conf.to-lan.force_igmp_version", 2)?;
    let new = Member::join(&h2, GROUP)?;
    let flow = Flow::new(&s1, GROUP)?;
    flow.reaches(&[&new])?;
    let old = Member::join(&h1, GROUP)?;
    router.wait_for_row("members", json!({ "group": GROUP, "version": 2 }))?;
    filter(&new, libc::IP_BLOCK_SOURCE, &s1)?;
    router.wait_for_count("igmp_older_host_present", 1)?;
    flow.reaches(&[&old])
}

fn fast_leave_asks_nobody(net: &Net) -> Result<()> {
    let Star { hosts: [h1, h2, h3], config, .. } = Star::new(net)?;
    // Without fast leave, a membership would last for 100 s more.
    let config = config.toml("igmp.last_member_query_interval = '50s'");
    let router = config.interface("to-h2", "fast_leave = true").start()?;
    let (flow, member, witness) =
        (Flow::new(&h1, GROUP)?, Member::join(&h2, GROUP)?, Member::join(&h3, GROUP)?);
    flow.reaches(&[&member, &witness])?;
    drop(member);
    flow.leaves(&h2, &witness)?;
    router.wait_for_tree(GROUP, None, &["to-h3"])
}

fn static_joins_need_no_host(net: &Net) -> Result<()> {
    // The lab gives h1 this address.
    let joins = format!(
        "static_joins = [{{ group = '{GROUP}', sources = ['10.0.3.2'] }}, '{OTHER_GROUP}']"
    );
    let Senders { chain, routers, flows, witnesses } = Senders::start(net, &joins)?;
    let [h1, _, h3] = &chain.hosts;
    let wire = h3.tap()?;
    for (flow, group) in [(&flows[0], GROUP), (&Flow::new(h1, OTHER_GROUP)?, OTHER_GROUP)] {
        routers[2].wait_for_row("members", json!({ "group": group, "reporter": null }))?;
        wait_until("traffic that no host asked for", || {
            flow.spray(1)?;
            Ok(wire.drain()?.iter().any(|frame| frame.is_data_for(group)))
        })?;
    }
    flows[0].reaches(&[&witnesses[0]])?;
    flows[1].avoids(h3, &witnesses[1])
}
