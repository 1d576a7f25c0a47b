//! Beside FRR's pimd. Its guest is slow to boot, so every case runs in one network, each on groups
//! of its own. `b` is a border router, and `c` speaks only CBT.
//!
//! ```text
//!       hf      h1
//!       │       │
//! b ── frr ──── p1
//! │     │       │
//! c     └─ lan ─┴─┬── p2 ── h2
//! │               │
//! hc              hl
//! ```

mod cloud;
mod guest;

use std::collections::BTreeSet;
use std::process::Command;

use pith_bench::lab::{DEADLINE, Tap, wait_within};
use serde_json::Value;

use self::guest::Frr;
use crate::guest::Guest;
use crate::support::*;

scenarios! {
    pith_interoperates: v2;
}

/// The third byte of a group says which router is its RP.
const AT_FRR: u8 = 1;
const AT_PITH: u8 = 2;
/// `b`, which `p1` announces as the bootstrap router.
const LEARNED: u8 = 3;

fn group(rp: u8, number: u8) -> Ipv4Addr {
    Ipv4Addr::new(239, 0, rp, number)
}

struct Network<'a> {
    net: &'a Net,
    frr: Frr,
    p1: Router,
    _p2: Router,
    /// `b` and `c`.
    inside: [RouterConfig; 2],
    hf: Interface,
    h1: Interface,
    h2: Interface,
    hl: Interface,
    hc: Interface,
    /// All that reaches FRR from pith.
    taps: [Tap; 3],
}

fn pith_interoperates(net: &Net) -> Result<()> {
    if !Guest::is_available()? {
        return Ok(());
    }
    let mut it = Network::new(net)?;
    let early = it.stream_to_lan(&it.hf, 2)?;
    let cases = [
        it.frr_is_the_rp().context("FRR as RP"),
        it.pith_is_the_rp().context("pith as RP"),
        it.channels_flow().context("SSM"),
        it.pith_wins_an_assert().context("pith winning an Assert"),
        it.cbt_hosts_talk_both_ways(2).context("the border, under version 2"),
        it.cbt_hosts_talk_both_ways(3).context("the border, under version 3"),
        it.frr_wins_an_assert(early).context("FRR winning an Assert"),
        it.frr_restarts().context("FRR restarting"),
        it.tshark_reads_every_message().context("tshark"),
    ];
    let failures =
        Vec::from_iter(cases.iter().filter_map(|it| Some(format!("{:#}", it.as_ref().err()?))));
    ensure!(failures.is_empty(), "{}", failures.join("\n"));
    Ok(())
}

impl<'a> Network<'a> {
    fn new(net: &'a Net) -> Result<Self> {
        let [frr, p1, p2, b, c] = &net.gateways(["frr", "p1", "p2", "b", "c"])?;
        for (one, other) in [(frr, p1), (frr, b), (b, c)] {
            net.link(one, other)?;
        }
        let lan = net.lan("lan", &[p1, frr, p2, &net.host("hl")?])?;
        let stubs = [(frr, "hf"), (p1, "h1"), (p2, "h2"), (c, "hc")];
        let [hf, h1, h2, hc] = all(stubs.map(|(gateway, host)| net.stub(gateway, host)))?;
        net.route()?;
        p2.ip(&format!("route replace {} via {}", hf.subnet, lan.ports[0].address))?;

        let [theirs, ours, border] = all([(frr, "to-hf"), (p1, "to-h1"), (b, "to-c")]
            .map(|(node, port)| net.port(node, port).map(|port| port.address)))?;
        let range = |rp| format!("{}/24", group(rp, 0));
        let rps = [(range(AT_FRR), theirs), (range(AT_PITH), ours)];
        let common = rps.iter().map(|(groups, address)| rp(groups, *address) + "\n");
        let common = common.collect::<String>()
            + "[pim.timers]\nregister_suppression_time = '6s'\nregister_probe_time = '2s'\n\
               [pim.bootstrap]\ninterval = '4s'\n";
        let config = rps.iter().map(|(groups, address)| format!("ip pim rp {address} {groups}\n"));
        let config = config.collect::<String>() + "interface to-lan\n ip pim drpriority 10\nexit";
        let taps = all(["to-p1", "to-b", "to-lan"].map(|port| Tap::open(frr, port)))?;
        let frr = Frr::boot(net, frr, &config)?;

        let p1 = net.pim(p1).toml(&format!("{common}candidate_bsr = '{ours}'")).start()?;
        let p2 = net.pim(p2).toml(&common).start()?;
        let offer = format!("{common}candidate_rp = '{border}'\ngroups = '{}'", range(LEARNED));
        let inside =
            [speak_pim(net.inside(b, border), "to-frr").toml(&offer), net.inside(c, border)];
        for port in ["to-frr", "to-lan"] {
            p1.wait_for_row("neighbors", json!({ "interface": port }))?;
        }
        p2.wait_for_row("interfaces", json!({ "dr": lan.ports[1].address }))?;
        Ok(Self { net, frr, p1, _p2: p2, inside, hf, h1, h2, hl: lan.ports[3].clone(), hc, taps })
    }

    fn frr_is_the_rp(&mut self) -> Result<()> {
        let group = group(AT_FRR, 1);
        let [theirs, ours] = all([&self.hf, &self.h1].map(|host| Member::join(host, group)))?;
        self.frr.wait_for("pim join", &["to-p1", &group.to_string(), "JOIN"])?;
        let flow = Flow::new(&self.h1, group)?;
        // FRR learns of the source from one Register, though it does not forward its datagram.
        flow.spray(1)?;
        self.frr.wait_for("pim upstream", &[&self.h1.address.to_string(), &group.to_string()])?;
        flow.settles(&[&theirs])?;
        wait_until("a Register-Stop", || {
            flow.spray(1).and(self.p1.counter("pim_register_stops_received")).map(|stops| stops > 0)
        })?;
        Flow::new(&self.hf, group)?.settles(&[&ours])
    }

    fn pith_is_the_rp(&mut self) -> Result<()> {
        let group = group(AT_PITH, 1);
        let [theirs, ours] = all([&self.hf, &self.h1].map(|host| Member::join(host, group)))?;
        self.p1
            .wait_for_row("groups", json!({ "group": group, "children": ["to-frr", "to-h1"] }))?;
        Flow::new(&self.h1, group)?.sends_one(&[&theirs], 18)?;
        let flow = Flow::new(&self.hf, group)?;
        flow.settles(&[&ours])?;
        self.p1.wait_for_count("decapsulated", 1)?;
        self.frr.wait_for(
            "pim upstream",
            &[&self.hf.address.to_string(), &group.to_string(), "J,RegP"],
        )?;
        flow.delivers(&[&ours], 100, 1472)
    }

    fn channels_flow(&self) -> Result<()> {
        [(&self.h1, &self.hf), (&self.hf, &self.h1)].into_iter().try_for_each(
            |(receiver, source)| {
                let member = Member::subscribe(receiver, source, CHANNEL)?;
                Flow::new(source, CHANNEL)?.settles(&[&member])
            },
        )
    }

    /// A stream that FRR, as the LAN's DR, brings to `hl`.
    fn stream_to_lan(&self, source: &Interface, number: u8) -> Result<(Flow, Member)> {
        let group = Ipv4Addr::new(232, 2, 2, number);
        let (flow, member) =
            (Flow::new(source, group)?, Member::subscribe(&self.hl, source, group)?);
        flow.settles(&[&member]).map(|()| (flow, member))
    }

    /// `p1` forwards the stream onto the LAN too, once `p2` has joined. The source's own router wins.
    fn contest(
        &self,
        source: &Interface,
        (flow, on_lan): (Flow, Member),
        field: &str,
        expected: Value,
    ) -> Result<()> {
        let behind = Member::subscribe(&self.h2, source, on_lan.group)?;
        wait_until(&format!("{field} to be {expected}"), || {
            flow.spray(1)?;
            let rows = self.p1.rows("sources", &json!({ "group": on_lan.group }))?;
            ensure!(rows.iter().any(|row| row["pim"][field] == expected), "it has {rows:?}");
            Ok(true)
        })?;
        flow.settles(&[&on_lan, &behind])
    }

    fn pith_wins_an_assert(&self) -> Result<()> {
        self.contest(&self.h1, self.stream_to_lan(&self.h1, 1)?, "asserts_won", json!(["to-lan"]))
    }

    /// FRR asserts only once it has set the SPTbit, which it does on a round of 31 seconds. So this
    /// stream has begun before the other cases.
    fn frr_wins_an_assert(&mut self, stream: (Flow, Member)) -> Result<()> {
        let topic = format!("pim upstream {} {} json", self.hf.address, stream.1.group);
        wait_within(2 * DEADLINE, "FRR's SPTbit", || {
            stream.0.spray(1)?;
            Ok(self.frr.show(&topic)?.contains("\"sptBit\":1").then_some(()))
        })?;
        let frr = self.hl.subnet.hosts().nth(1);
        self.contest(&self.hf, stream, "asserts_lost", json!([["to-lan", frr]]))
    }

    fn cbt_hosts_talk_both_ways(&mut self, version: u8) -> Result<()> {
        let start = |config: RouterConfig| config.toml(&format!("cbt.version = {version}")).start();
        let [mut b, c] = all(self.inside.clone().map(start))?;
        self.frr.wait_for("pim rp-info", &[&format!("{}/24", group(LEARNED, 0)), "BSR"])?;
        c.wait_to_be_dr("to-hc")?;
        for group in [group(AT_FRR, version), group(LEARNED, version)] {
            let (outside, flow) = (Member::join(&self.hf, group)?, Flow::new(&self.hc, group)?);
            flow.settles(&[&outside]).context("with no member inside")?;
            let inside = Member::join(&self.hc, group)?;
            Flow::new(&self.hf, group)?.settles(&[&inside])?;
            flow.settles(&[&outside])?;
        }
        let channel = Ipv4Addr::new(232, 3, 3, version);
        for (receiver, source) in [(&self.hc, &self.hf), (&self.hf, &self.hc)] {
            let member = Member::subscribe(receiver, source, channel)?;
            Flow::new(source, channel)?.settles(&[&member])?;
        }
        b.stop().map(drop)
    }

    /// Only the new generation ID can bring the join back sooner than its period of a minute.
    fn frr_restarts(&mut self) -> Result<()> {
        let group = group(AT_FRR, 9);
        let (member, flow) = (Member::join(&self.h1, group)?, Flow::new(&self.hf, group)?);
        flow.settles(&[&member])?;
        self.frr.restart()?;
        self.p1.wait_for_count("pim_neighbor_restarts", 1)?;
        flow.settles(&[&member])
    }

    fn tshark_reads_every_message(&self) -> Result<()> {
        let mut file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 1].map(u32::to_le_bytes).concat();
        for tap in &self.taps {
            for frame in
                tap.drain()?.iter().filter(|it| it.ipv4().is_some_and(|ip| ip.protocol.0 == 103))
            {
                let length = frame.0.len() as u32;
                file.extend([0, 0, length, length].map(u32::to_le_bytes).concat());
                file.extend(&frame.0);
            }
        }
        let path = self.net.dir().join("pim.pcap");
        std::fs::write(&path, file)?;
        let fields =
            ["pim.type", "pim.register_flag.null_register", "pim.cksum.status", "_ws.malformed"];
        let mut tshark = Command::new("tshark");
        tshark.args(["-n", "-d", &format!("udp.port=={PORT},data"), "-Y", "pim", "-T", "fields"]);
        tshark.args(["-E", "occurrence=f", "-E", "separator=:", "-r"]).arg(path);
        let decoded = self.p1.node().check(tshark.args(fields.iter().flat_map(|it| ["-e", it])))?;
        let decoded = decoded.replace("True", "1").replace("False", "0");
        // Every type, with both kinds of Register, each with a good checksum and nothing malformed.
        let expected = ["0::1:", "1:0:1:", "1:1:1:", "2::1:", "3::1:", "4::1:", "5::1:", "8::1:"];
        let seen: BTreeSet<_> = decoded.lines().collect();
        ensure!(seen == expected.into(), "{fields:?} were {seen:?}");
        for name in ["pim_malformed", "pim_bad_checksum", "pim_unsupported"] {
            ensure!(self.p1.counter(name)? == 0, "FRR's messages count as {name}");
        }
        Ok(())
    }
}
