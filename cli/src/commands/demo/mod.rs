//! `pith demo`: three routers and three hosts in network namespaces.
//!
//! Everything drawn is read back from the routers with `pith show groups`, and everything counted
//! arrived on an ordinary UDP socket or was seen on the wire.

mod cloud;

use std::io::{IsTerminal, Write, stdout};
use std::net::Ipv4Addr;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, ensure};
use pith_bench::lab::{Interface, Lab, Router, Tap, Tree, wait_until};
use pith_bench::traffic::{Addresses, PORT, Sink, Stamp, wall_clock};

const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 1, 1);
const DATAGRAMS: u32 = 1000;
const TTL: u32 = 64;
const ROUTERS: [&str; 3] = ["r1", "r2", "r3"];

/// The arguments of `pith demo`.
#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// Another story than that of one CBT tree
    #[arg(ignore_case = true)]
    story: Option<Story>,
    /// The pause after each step [default: 1s on a terminal, else none]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    pause: Option<Duration>,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Story {
    /// Multicast over VXLAN, across a network that has none
    Cloud,
}

/// Runs the demo. The lab removes itself however this process ends.
pub fn run(arguments: &Arguments) -> Result<()> {
    let lab = Lab::new(std::env::current_exe()?)?;
    let terminal = stdout().is_terminal();
    let screen = Screen {
        colour: terminal && std::env::var_os("NO_COLOR").is_none(),
        pause: arguments.pause.unwrap_or(Duration::from_secs(terminal.into())),
    };
    match arguments.story {
        Some(Story::Cloud) => cloud::run(lab, &screen),
        None => tree(lab, &screen),
    }
}

fn tree(lab: Lab, screen: &Screen) -> Result<()> {
    screen.step("Starting three routers and three hosts, each in a network namespace")?;
    let (routers, [h1, h2, h3]) = build(&lab)?;
    let [r1, r2, r3] = &routers;
    screen.draw(&routers)?;

    screen.step(&format!("h1 joins {GROUP}, so r1 joins the tree at its core"))?;
    let at_h1 = join(&h1)?;
    r1.wait_for_tree(GROUP, Some("to-r2"), &["to-h1"])?;
    screen.draw(&routers)?;

    screen.step("h3 joins too")?;
    let at_h3 = join(&h3)?;
    r3.wait_for_tree(GROUP, Some("to-r2"), &["to-h3"])?;
    r2.wait_for_tree(GROUP, None, &["to-r1", "to-r3"])?;
    screen.draw(&routers)?;

    screen.step(&format!("Each sends {DATAGRAMS} datagrams with TTL {TTL}, over the one tree"))?;
    let bystander = h2.tap()?;
    screen.say(&send(&h1, &h3)?)?;
    screen.say(&send(&h3, &h1)?)?;
    let strays = bystander.drain()?.iter().filter(|frame| frame.is_data_for(GROUP)).count();
    screen.say(&format!("h2 is no member, and its wire carried {strays} of them"))?;
    ensure!(strays == 0, "datagrams reached a port with no member");
    screen.rest()?;

    screen.step("h3 leaves; r3 asks for other members, then quits the tree")?;
    drop(at_h3);
    r2.wait_for_tree(GROUP, None, &["to-r1"])?;
    screen.draw(&routers)?;

    screen.step("h3 sends without being a member, so r3 tunnels to the core")?;
    screen.say(&send(&h3, &h1)?)?;
    screen.rest()?;

    screen.step("h1 leaves, and no state remains")?;
    drop(at_h1);
    wait_until("the tree to go", || Ok(trees(&routers)?.iter().all(Option::is_none)))?;
    screen.draw(&routers)?;

    drop((routers, lab));
    screen.step("Done. The routers and their namespaces are gone.")
}

fn build(lab: &Lab) -> Result<([Router; 3], [Interface; 3])> {
    let [r1, r2, r3] = [lab.gateway("r1")?, lab.gateway("r2")?, lab.gateway("r3")?];
    let (_, h1) = lab.link(&r1, &lab.host("h1")?)?;
    let (core, h2) = lab.link(&r2, &lab.host("h2")?)?;
    let (_, h3) = lab.link(&r3, &lab.host("h3")?)?;
    lab.link(&r2, &r1)?;
    lab.link(&r2, &r3)?;
    lab.route()?;
    let start = |node| lab.router(node).core("239.0.0.0/8", core.address).fast_timers().start();
    Ok(([start(&r1)?, start(&r2)?, start(&r3)?], [h1, h2, h3]))
}

fn join(host: &Interface) -> Result<Sink> {
    host.node.run(|| Sink::join(&host.name, Addresses::groups(GROUP, 1)?, PORT))
}

fn trees(routers: &[Router]) -> Result<Vec<Option<Tree>>> {
    routers.iter().map(|router| router.tree(GROUP)).collect()
}

/// Sends to the group from one host, and says what arrived at another, which must be all of it.
fn send(from: &Interface, to: &Interface) -> Result<String> {
    let (socket, mut sink, wire) = (from.sender(TTL)?, join(to)?, to.tap()?);
    for sequence in 0..DATAGRAMS {
        let (remaining, sent) = (Some(DATAGRAMS - 1 - sequence), wall_clock());
        let stamp = Stamp { end: false, run: 0, sequence: sequence.into(), remaining, sent };
        socket.send_to(&stamp.encode(), (GROUP, PORT))?;
        sleep(Duration::from_micros(200));
    }
    // If some never come, the account below says how many.
    let _ = wait_until("the last datagram", || {
        while sink.receive(Duration::ZERO)? > 0 {}
        Ok(sink.tally().counts().received == u64::from(DATAGRAMS))
    });
    let summary = sink.tally().summary();
    let (counts, latency) = (summary.counts, summary.latency_us.map_or(0.0, |latency| latency.p50));
    let account = format!(
        "{} → {}: {} arrived, {} twice, {} out of order",
        from.node.name(),
        to.node.name(),
        counts.received,
        counts.duplicates,
        counts.reordered,
    );
    ensure!(summary.is_flawless(), "{account}");
    Ok(format!("{account}; TTL {}, median delay {latency:.0} µs", arrival_ttl(&wire)?))
}

fn arrival_ttl(wire: &Tap) -> Result<u8> {
    let frame = wire.wait_for("a datagram", |frame| frame.is_data_for(GROUP))?;
    Ok(frame.ipv4().map_or(0, |header| header.time_to_live))
}

struct Screen {
    colour: bool,
    pause: Duration,
}

impl Screen {
    fn step(&self, text: &str) -> Result<()> {
        Ok(writeln!(stdout(), "{}\n", self.paint("1", text))?)
    }

    fn say(&self, text: &str) -> Result<()> {
        Ok(writeln!(stdout(), "    {text}")?)
    }

    fn rest(&self) -> Result<()> {
        writeln!(stdout())?;
        sleep(self.pause);
        Ok(())
    }

    fn paint(&self, style: &str, text: &str) -> String {
        if self.colour { format!("\x1b[{style}m{text}\x1b[0m") } else { text.into() }
    }

    /// Draws the network with the tree in heavy lines, and each router's state beside it.
    fn draw(&self, routers: &[Router]) -> Result<()> {
        let trees = trees(routers)?;
        let link = |router: usize, towards: &str, heavy: &str, light: &str| {
            let port = format!("to-{towards}");
            match trees[router].as_ref().is_some_and(|tree| tree.children.contains(&port)) {
                true => self.paint("1;32", heavy),
                false => self.paint("2", light),
            }
        };
        let [left, right] = ["r1", "r3"].map(|child| link(1, child, "━━━━━━━", "· · · ·"));
        let [a, b, c] = [0, 1, 2].map(|at| link(at, &format!("h{}", at + 1), "┃", ":"));
        let picture = [
            format!("r1 {left} r2 (core) {right} r3"),
            format!("{a}          {b}                 {c} "),
            "h1         h2                h3".into(),
        ];
        for ((line, name), tree) in picture.iter().zip(ROUTERS).zip(&trees) {
            let state = tree.as_ref().map_or("no state".into(), |tree| {
                let parent = tree.parent.as_deref().unwrap_or("none");
                format!("parent {parent}, children {}", tree.children.join(" "))
            });
            self.say(&format!("{line}      {}", self.paint("2", &format!("{name}: {state}"))))?;
        }
        self.rest()
    }
}
