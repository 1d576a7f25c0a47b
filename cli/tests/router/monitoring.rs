//! The metrics, `pith top` and `pith trace`, long lists, and names that look like syntax.
//!
//! ```text
//! h1 ── r1 ── h2
//!       │
//!       h3
//! ```

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};

use pith_bench::lab::DEADLINE;
use serde_json::Value;

use crate::support::*;

scenarios! {
    metrics_pass_promtool_and_have_what_the_alerts_name: v2;
    stuck_clients_lock_nobody_out_of_a_long_list: v2;
    top_shows_traffic_and_restores_the_terminal: v2;
    ports_go_by_name_after_a_reload: v2;
    trace_tells_each_fate_and_captures: v2 offload;
}

const LISTEN: &str = "127.0.0.1:9707";
const METRICS: &str = "metrics.listen = '127.0.0.1:9707'";
const ALERTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../configs/alerts.yml");

/// Connects to the listener on the loopback of the router's own namespace.
fn connect(router: &Router) -> Result<TcpStream> {
    router.node().run(|| Ok(TcpStream::connect(LISTEN)?))
}

fn scrape(router: &Router) -> Result<String> {
    let (mut stream, mut response) = (connect(router)?, String::new());
    stream.set_read_timeout(Some(DEADLINE))?;
    stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: r1\r\n\r\n")?;
    stream.read_to_string(&mut response)?;
    let (head, body) = response.split_once("\r\n\r\n").context("no body")?;
    ensure!(head.starts_with("HTTP/1.1 200"), "{response}");
    Ok(body.into())
}

fn pith(router: &Router, words: &str) -> Result<String> {
    router.node().check(&mut router.command(words))
}

fn metrics_pass_promtool_and_have_what_the_alerts_name(net: &Net) -> Result<()> {
    const NAME: &str = r#"q"\é"#;
    const WORDS: &str = r#"to "B" \n {x="1"} 東京"#;
    let Star { node, hosts: [h1, ..], config } = Star::new(net)?;
    node.sh(&format!("ip link set dev to-h3 down name '{NAME}'; ip link set dev '{NAME}' up"))?;
    let keys = format!("protocol = 'pim'\ndescription = '{WORDS}'");
    let config = config.without("to-h3").interface(NAME, &keys).toml(METRICS);
    let subnet = "name = 'cloud'\nprotocol = 'pim'\naddress = '10.9.0.1/24'\nvni = 7
                  local = '10.0.1.1'\npeers = ['10.0.1.2']";
    let router = config.toml(&format!("cbt.bootstrap = {{}}\n[[lis]]\n{subnet}")).start()?;
    h1.sender(1)?.send_to(b"late", (GROUP, PORT))?;
    router.wait_for_count("ttl_expired", 1)?;
    router
        .wait_for_row("interfaces", json!({ "name": NAME, "description": WORDS, "state": "up" }))?;
    let table = pith(&router, "show interfaces")?;
    assert!(table.lines().any(|line| line.starts_with(NAME) && line.ends_with(WORDS)), "{table}");

    let text = scrape(&router)?;
    for line in [
        r#"pith_dataplane_drops_total{interface="to-h1",reason="ttl_expired"} 1"#,
        r#"pith_socket_rx_ring_full_total{interface="to-h1",queue="0"} 0"#,
        r#"pith_interface_up{interface="q\"\\é"} 1"#,
        r#"protocol="pim",description="to \"B\" \\n {x=\"1\"} 東京"} 1"#,
        "# TYPE pith_controlplane_trees gauge",
        "# TYPE pith_controlplane_cbt_hellos_sent_total counter",
        "pith_dataplane_up 1",
    ] {
        assert!(text.lines().any(|it| it.ends_with(line)), "{line} is not in\n{text}");
    }
    assert!(!text.contains("239."), "a label names a group");
    let counters = router.show("counters")?;
    for plane in [&counters["controlplane"], &counters["dataplane"]["total"]] {
        for name in plane.as_object().context("no counters")?.keys() {
            assert!(text.contains(&name.replace("micro", "")), "{name} is not exported");
        }
    }
    let path = net.dir().join("metrics");
    fs::write(&path, &text)?;
    node.sh(&format!("promtool check metrics <{}; promtool check rules {ALERTS}", path.display()))?;

    let words = |text: &str| -> BTreeSet<String> {
        text.split(|it: char| !it.is_alphanumeric() && it != '_').map(Into::into).collect()
    };
    let rules = fs::read_to_string(ALERTS)?;
    let expressions: String = rules.lines().filter(|line| line.contains("expr:")).collect();
    let mut named = words(&expressions);
    named.retain(|word| word.contains('_'));
    assert!(named.len() > 20 && named.is_subset(&words(&text)), "{:?}", &named - &words(&text));
    Ok(())
}

fn stuck_clients_lock_nobody_out_of_a_long_list(net: &Net) -> Result<()> {
    let Star { hosts: [h1, h2, _], config, .. } = Star::new(net)?;
    let groups: Vec<_> = (0..1100).map(|at| format!("238.9.{}.{}", at / 250, at % 250)).collect();
    let joins = format!("static_joins = {groups:?}");
    let config = config.interface("to-h2", &joins).interface("to-h3", &joins).toml(METRICS);
    let route =
        |config: RouterConfig, group: &String| config.static_route(group, "to-h1", &["to-h2"]);
    let router = groups[..600].iter().fold(config, route).start()?;
    router.wait_to_be_dr("to-h3")?;
    let client = |request: &[u8]| {
        let mut client = UnixStream::connect(router.run_dir().join("controlplane.sock"))?;
        client.write_all(request).map(|()| client)
    };
    // If each held its seat for the ten seconds that it may, these would outlast the deadline.
    let _askers = (0..130).map(|at| client(if at < 8 { b"members\n" } else { b"mem" }));
    let _askers = _askers.collect::<Result<Vec<_>, _>>()?;
    let _scrapers = (0..120).map(|_| connect(&router)).collect::<Result<Vec<_>>>()?;

    let members = router.rows("members", &json!({}))?;
    let listed = members.iter().map(|row| json!([row["interface"], row["group"]]));
    let expected =
        ["to-h2", "to-h3"].iter().flat_map(|it| groups.iter().map(move |group| json!([it, group])));
    assert!(listed.eq(expected), "the {} rows are not each member once", members.len());
    let routes = router.rows("groups", &json!({ "kind": "static" }))?;
    assert!(routes.iter().map(|row| &row["group"]).eq(&groups[..600]));
    assert!(scrape(&router)?.contains("\npith_controlplane_up 1\n"));
    exchange(&[&Member::join(&h1, GROUP)?, &Member::join(&h2, GROUP)?])
}

fn ports_go_by_name_after_a_reload(net: &Net) -> Result<()> {
    let Star { hosts: [_, h2, h3], config, .. } = Star::new(net)?;
    let config = config.toml(METRICS);
    // The first address to listen on is one that the router does not have yet.
    let router = config.clone().toml("metrics.listen = '10.0.9.1:9707'").start()?;
    config.without("to-h1").write()?;
    pith(&router, "reload")?;
    Flow::new(&h2, GROUP)?.reaches(&[&Member::join(&h3, GROUP)?])?;
    h3.sender(1)?.send_to(b"late", (GROUP, PORT))?;
    router.wait_for_count("ttl_expired", 1)?;

    let counted = router.show("counters")?["dataplane"]["interfaces"].take();
    assert_eq!(Vec::from_iter(counted.as_object().context("no ports")?.keys()), ["to-h2", "to-h3"]);
    assert_eq!(router.rows("interfaces", &json!({}))?.len(), 2);
    let text = scrape(&router)?;
    assert!(text.contains(r#"{interface="to-h3",reason="ttl_expired"} 1"#), "{text}");
    assert!(!text.contains(r#"interface="""#) && !text.contains("to-h1"), "{text}");
    let report = pith(&router, &format!("explain {GROUP} --watch 0s"))?;
    assert!(report.contains("on to-h3 as ttl_expired"), "{report}");
    let ports = pith(&router, "top -d 200ms")?;
    assert_eq!(ports.split("\n\n").nth(1).map(|table| table.lines().count()), Some(3), "{ports}");
    Ok(())
}

fn top_shows_traffic_and_restores_the_terminal(net: &Net) -> Result<()> {
    let Star { hosts: [h1, h2, _], config, .. } = Star::new(net)?;
    let (router, _member) = (config.start()?, Member::join(&h2, GROUP)?);
    let (flow, stray) = (Flow::new(&h1, GROUP)?, Flow::new(&h1, [238, 1, 1, 1].into())?);
    let shows = |read: &dyn Fn() -> String, words: &[&str]| {
        wait_until(&format!("{words:?} from top"), || {
            let text = flow.spray(5).and(stray.spray(1)).map(|()| read())?;
            ensure!(words.iter().all(|it| text.contains(it)), "it printed {text}");
            Ok(true)
        })
    };
    let once = pith(&router, "top -d 200ms")?;
    assert!(once.contains("to-h3") && !once.contains('\x1b'), "{once}");
    let reports = router.spawn("top -d 200ms -n 150")?;
    shows(&|| reports.log(), &["\n239.1.1.1 ", "no_core", "10.0.1.2>238.1.1.1"])?;
    drop(reports);

    let (path, config) = (net.dir().join("screen"), router.config().display());
    let line =
        format!("stty rows 30 cols 100; stty -g; {PITH} top -d 200ms -c {config} && stty -g");
    let mut script = Command::new("timeout");
    script.args(["100", "script", "-qec", &line, "/dev/null"]).env("TERM", "xterm");
    let mut script = script.stdin(Stdio::piped()).stdout(File::create(&path)?).spawn()?;
    let screen = || String::from_utf8_lossy(&fs::read(&path).unwrap_or_default()).into_owned();
    let shown = shows(&screen, &["\x1b[?1049h", "Busiest", "239.1.1.1"]);
    script.stdin.as_ref().context("no keyboard")?.write_all(b"q")?;
    assert!(wait_for("top to end", || Ok(script.try_wait()?))?.success());
    let screen = screen();
    let (modes, after) =
        screen.lines().next().zip(screen.split("\x1b[?1049l").nth(1)).context("no end")?;
    assert!(modes.contains(':') && after.contains(modes), "{modes} became {after:?}");
    shown
}

fn trace_tells_each_fate_and_captures(net: &Net) -> Result<()> {
    let Star { node, hosts: [h1, h2, h3], config } = Star::new(net)?;
    let router = config.static_route("239.1.1.1", "to-h1", &["to-h2", "to-h3"]).start()?;
    let (flow, astray) = (Flow::new(&h1, GROUP)?, Flow::new(&h3, GROUP)?);
    flow.reaches(&[&Member::join(&h2, GROUP)?])?;
    let trace = |words: &str| {
        let mut process = router.spawn(&format!("trace {words}"))?;
        let send = || flow.spray(1).and(astray.spray(1)).and(Flow::new(&h1, OTHER_GROUP)?.spray(1));
        let status = wait_for("the trace to end", || send().and_then(|()| process.status()))?;
        ensure!(status.success(), "{}", process.log());
        Ok(process.log())
    };
    let pcap = net.dir().join("trace.pcap").display().to_string();
    node.sh(&format!("install -m 644 /dev/null {pcap}"))?;
    let log = trace(&format!("{GROUP} -i to-h1 -n 3 --json --pcap {pcap}"))?;
    let records: Vec<Value> = log.lines().filter_map(|it| serde_json::from_str(it).ok()).collect();
    let is_whole = |it: &Value| it["ttl"] == Flow::TTL && it["copies"][1]["link"] == "to-h3";
    assert!(records.len() == 3 && records.iter().all(is_whole), "{log}");
    assert_eq!(node.sh(&format!("stat -c %a {pcap}"))?, "600\n");
    let decoded =
        node.sh(&format!("tshark -r {pcap} -T fields -e ip.dst -e ip.ttl -e udp.dstport"))?;
    assert_eq!(decoded, "239.1.1.1\t16\t5000\n".repeat(3));

    let log = trace("239.1.0.0/16 --drops -n 2")?;
    let line = "to-h3 10.0.3.2 > 239.1.1.1 ttl 16 length 60: dropped as wrong_interface";
    assert_eq!(log.matches(line).count(), 2, "{log}");
    for (words, complaint) in
        [("-s 10.9.9.9 -t 100ms", "no matching packet"), ("-i eth9", "no eth9")]
    {
        let error = node.output(&mut router.command(&format!("trace {words}")))?;
        assert!(
            !error.status.success() && str::from_utf8(&error.stderr)?.contains(complaint),
            "{error:?}"
        );
    }
    Ok(())
}
