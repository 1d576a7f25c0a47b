//! The Wireshark dissector, in tshark: on the specifications' figures, on broken messages, and on
//! what routers say to each other.
//!
//! ```text
//! h1 ── r1 (border, core, BSR) ── lan ── r2 (candidate core) ── h2
//! ```

use std::collections::BTreeSet;
use std::process::Command;

use etherparse::checksum::Sum16BitWords;
use etherparse::{IpNumber, PacketBuilder};
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use pith_bench::lab::Tap;
use serde_json::Value;

use crate::support::*;

scenarios! {
    all_that_routers_send_is_understood: v2 v3;
}

const SCRIPT: &str = concat!("lua_script:", env!("CARGO_MANIFEST_DIR"), "/../wireshark/cbt.lua");
const CBT: IpNumber = IpNumber(7);
const NOTES: [&str; 5] =
    ["cbt.truncated", "cbt.invalid", "cbt.checksum.bad", "cbt.unknown", "_ws.lua.error"];

/// A message with `????` for its checksum, its Info column, and fields that it must have.
type Case = (&'static str, &'static str, &'static str);

#[rustfmt::skip]
const SOUND: &[Case] = &[
    // RFC 2189, figures 2 to 8.
    ("2004 e0fa ff000000", "HELLO preference 255", "version=2 type=0 addr_len=4 preference=255"),
    ("2004 d5fb 0a", "HELLO preference 10", "checksum=0xd5fb"),
    ("2104 ???? ef010203 c0000201 0a000007 00000000", "JOIN_REQUEST 239.1.2.3 core 192.0.2.1",
     "group=239.1.2.3 core=192.0.2.1 originator=10.0.0.7"),
    ("2204 ???? ef010203 0a000007 00000000", "JOIN_ACK 239.1.2.3", "originator=10.0.0.7"),
    ("2304 ???? ef010203 0a000007", "QUIT_NOTIFICATION 239.1.2.3", "originator=10.0.0.7"),
    ("2404 d1f4 0a000007", "ECHO_REQUEST", "originator=10.0.0.7"),
    ("2504 ???? 0a000007 ef010203 ef040506", "ECHO_REPLY 239.1.2.3 239.4.5.6", "originator=10.0.0.7"),
    ("2604 ???? ef010203 00000000", "FLUSH_TREE 239.1.2.3 0.0.0.0", "group=239.1.2.3,0.0.0.0"),
    // The version 3 draft, figures 7 to 12, and the options of 7.2.1.
    ("3004 c0f9 04010000 01010a00", "HELLO preference 10", "version=3 payload_len=4 option_count=1"),
    ("3104 ???? 10000000 ef010203 c0000201 0a000007", "JOIN_REQUEST 239.1.2.3 core 192.0.2.1",
     "originator=10.0.0.7"),
    ("3204 ???? 0c000000 ef010203 0a000007", "JOIN_ACK 239.1.2.3", "originator=10.0.0.7"),
    ("3104 ???? 10010000 ef010203 c0000201 0a000007 050518c6 33640000",
     "JOIN_REQUEST 239.1.2.3 core 192.0.2.1 from 198.51.100.0/24", "source=198.51.100.0 mask_len=24"),
    ("3404 ???? 10000000 0a000007 ef010203 c0000201", "ECHO_REQUEST 239.1.2.3 (*,core 192.0.2.1)",
     "all_of_core=192.0.2.1"),
    ("3504 ???? 0c000000 0a000007 ef010203", "ECHO_REPLY 239.1.2.3", "originator=10.0.0.7"),
    ("3304 ???? 08020000 0a000007 030508e1 00000000 02000000",
     "QUIT_NOTIFICATION including 225.0.0.0/8 uni-directional", "option=3,2 included=225.0.0.0"),
    ("3604 ???? 0c010000 0a000007 c0000201 040910ef 010000ef 02000000",
     "FLUSH_TREE (*,core 192.0.2.1) excluding 239.1.0.0/16 excluding 239.2.0.0/16",
     "excluded=239.1.0.0,239.2.0.0 option.len=9"),
    // RFC 5059, 4.1 and 4.2.
    ("2704 ???? 12341e40 0100c0000201 01000008ef000000 02010000 0100c0000207 0096c000
      01008110ee010000 00000000", "Bootstrap BSR 192.0.2.1 for 239.0.0.0/8 core 192.0.2.7 for 238.1.0.0/16",
     "bootstrap.tag=0x1234 bootstrap.hash_mask_len=30 bootstrap.bsr_priority=64 holdtime=150
      bootstrap.core_count=2,0 bootstrap.cores_here=1,0 bootstrap.priority=192"),
    ("3804 ???? 01c00096 0100c0000207 01000004e0000000",
     "Candidate Core Advertisement core 192.0.2.7 for 224.0.0.0/4", "bootstrap.priority=192 holdtime=150"),
    // pith's own.
    ("2104 ???? ef010203 c0000201 0a000007 fe010300", "JOIN_REQUEST 239.1.2.3 core 192.0.2.1 probe, hop 3",
     "probe.hops=3"),
    ("2004 ???? ff0009 01 c0000201 0a000007", "HELLO preference 255 BR_HELLO: Candidate core 192.0.2.1",
     "border.rank=1 border.identity=10.0.0.7"),
    ("3004 ???? 04020000 0101ff00 0009 04 c0000201 0a000007 00",
     "HELLO preference 255 BR_HELLO: Leaving core 192.0.2.1", "border.rank=4"),
    ("2f04 ???? e8010203 00d20002 c6336407 c6336408",
     "Channel Report 232.1.2.3 from 198.51.100.7 from 198.51.100.8", "holdtime=210 source_count=2"),
];

/// A message, and the one note that it must draw.
const BROKEN: &[(&str, &str)] = &[
    ("2004", "cbt.truncated"),
    ("2004 1234 ff000000", "cbt.checksum.bad"),
    ("1004 ???? ff000000", "cbt.unknown"),
    ("2904 ????", "cbt.unknown"),
    ("2010 ???? ff000000", "cbt.unknown"),
    ("2104 ???? ef010203 c0000201", "cbt.truncated"),
    ("2104 ???? 0a000007 c0000201 0a000007", "cbt.invalid"),
    ("2104 ???? ef010203 ef010203 0a000007", "cbt.invalid"),
    ("2204 ???? ef010203 0a000007 6302abcd", "cbt.unknown"),
    ("2504 ???? 0a000007 ef01", "cbt.truncated"),
    ("3004 ???? 04000000", "cbt.invalid"),
    ("3404 ???? 00000000", "cbt.invalid"),
    ("3404 ???? 10000000 0a000007", "cbt.truncated"),
    ("3404 ???? 08010000 0a000007 050521c6 33640000", "cbt.invalid"),
    ("3404 ???? 08010000 0a000007 05011800", "cbt.invalid"),
    ("3404 ???? 08010000 0a000007 0305080a 00000000", "cbt.invalid"),
    ("3404 ???? 08010000 0a000007 030908e1", "cbt.truncated"),
    ("2704 ???? 12341e40 0200c0000201", "cbt.invalid"),
    ("2804 ???? 02c00096 0100c0000207 01000004e0000000", "cbt.truncated"),
    ("2f04 ???? e8010203 00d2ffff c6336407", "cbt.truncated"),
];

fn message(text: &str) -> Vec<u8> {
    let digits = Vec::from_iter(text.replace('?', "0").chars().filter_map(|it| it.to_digit(16)));
    let mut bytes = Vec::from_iter(digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8));
    if text.contains('?') {
        let sum = Sum16BitWords::new().add_slice(&bytes).ones_complement();
        bytes[2..4].copy_from_slice(&sum.to_ne_bytes());
    }
    bytes
}

fn frame(message: &[u8]) -> Result<Vec<u8>> {
    let mut frame = Vec::new();
    let ip = PacketBuilder::ethernet2([2; 6], [1; 6]).ipv4([10, 0, 0, 7], [224, 0, 0, 15], 1);
    ip.write(&mut frame, CBT, message)?;
    Ok(frame)
}

/// What tshark makes of one frame.
#[derive(Debug)]
struct Dissection(Value);

impl Dissection {
    fn field(&self, name: &str) -> String {
        let values = self.0[name].as_array().into_iter().flatten();
        Vec::from_iter(values.filter_map(Value::as_str)).join(",")
    }

    fn notes(&self) -> Vec<&str> {
        NOTES.into_iter().filter(|note| self.0.get(note).is_some()).collect()
    }

    fn assert_sound(&self) {
        assert!(self.notes().is_empty() && self.field("cbt.checksum.status") == "1", "{self:?}");
    }
}

/// The fields that a case names, with their values.
fn expected(fields: &str) -> impl Iterator<Item = (String, &str)> {
    let pairs = fields.split_whitespace().filter_map(|pair| pair.split_once('='));
    pairs.map(|(name, value)| (format!("cbt.{name}"), value))
}

/// Dissects frames of which at most `captured` bytes were kept.
fn dissect(frames: &[Vec<u8>], captured: usize) -> Result<Vec<Dissection>> {
    let file = tempfile::NamedTempFile::new()?;
    let mut writer = PcapWriter::with_header(&file, PcapHeader::default())?;
    for frame in frames {
        let kept = &frame[..frame.len().min(captured)];
        writer.write_packet(&PcapPacket::new(Duration::ZERO, frame.len() as u32, kept))?;
    }
    let mut fields: BTreeSet<_> =
        SOUND.iter().flat_map(|it| expected(it.2)).map(|it| it.0).collect();
    fields
        .extend(NOTES.into_iter().chain(["_ws.col.Info", "cbt.checksum.status"]).map(String::from));
    let mut tshark = Command::new("tshark");
    // An installed copy of the dissector would clash with this one.
    tshark.env("HOME", "/nonexistent").env("WIRESHARK_PLUGIN_DIR", "/nonexistent");
    tshark.args(["-n", "-X", SCRIPT, "-T", "json", "-r"]).arg(file.path());
    let output = tshark.args(fields.iter().flat_map(|field| ["-e", field])).output();
    let output = output.context("cannot run tshark, which `make setup` installs")?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let packets: Vec<Value> = serde_json::from_slice(&output.stdout)?;
    assert_eq!(packets.len(), frames.len());
    Ok(packets.into_iter().map(|mut it| Dissection(it["_source"]["layers"].take())).collect())
}

#[test]
fn the_figures_are_read_and_each_fault_is_noted() -> Result<()> {
    let texts = SOUND.iter().map(|case| case.0).chain(BROKEN.iter().map(|case| case.0));
    let dissections =
        dissect(&texts.map(|text| frame(&message(text))).collect::<Result<Vec<_>>>()?, usize::MAX)?;
    let (sound, broken) = dissections.split_at(SOUND.len());
    for ((text, info, fields), dissection) in SOUND.iter().zip(sound) {
        dissection.assert_sound();
        assert_eq!(dissection.field("_ws.col.Info"), *info);
        for (name, value) in expected(fields) {
            assert_eq!(dissection.field(&name), value, "{name} of {text}");
        }
    }
    for ((text, note), dissection) in BROKEN.iter().zip(broken) {
        assert_eq!(dissection.notes(), [*note], "{text}");
    }
    Ok(())
}

#[test]
fn no_damage_breaks_the_dissector_and_a_short_capture_is_no_fault() -> Result<()> {
    let mut rng = fastrand::Rng::with_seed(7);
    let damaged = SOUND.iter().cycle().take(2000).map(|(text, ..)| {
        let mut bytes = message(text);
        let at = rng.usize(..bytes.len());
        bytes[at] = rng.u8(..);
        bytes.truncate(rng.usize(1..3 * bytes.len()));
        frame(&bytes)
    });
    let long = frame(&message(&format!("2504 ???? 0a000007 {}", "ef010203".repeat(100))));
    let dissections = dissect(&damaged.chain([long]).collect::<Result<Vec<_>>>()?, 100)?;
    for dissection in &dissections {
        assert!(!dissection.notes().contains(&"_ws.lua.error"), "{dissection:?}");
    }
    let clipped = &dissections[2000];
    assert!(clipped.notes().is_empty() && clipped.field("cbt.checksum.status") == "2");
    assert!(
        clipped.field("_ws.col.Info").ends_with("and 7 more [not all captured]"),
        "{clipped:?}"
    );
    Ok(())
}

fn all_that_routers_send_is_understood(net: &Net) -> Result<()> {
    let [r1, r2] = net.gateways(["r1", "r2"])?;
    let (h1, h2, lan) = (net.stub(&r1, "h1")?, net.stub(&r2, "h2")?, net.lan("lan", &[&r1, &r2])?);
    net.route()?;
    let taps = all(["to-r1", "to-r2"].map(|port| Tap::open(&lan.switch, port)))?;
    let [core, leaf] = [0, 1].map(|index| lan.ports[index].address);
    let config = |node, candidacy: String| {
        let bootstrap = format!("[cbt.bootstrap]\ninterval = '1s'\n{candidacy}");
        net.inside(node, core).toml("cbt.timers.echo_interval = '1s'").toml(&bootstrap)
    };
    let border = config(&r1, format!("candidate_bsr = '{core}'")).toml(&rp(GROUPS, core));
    let _routers = [
        speak_pim(border, "to-h1").start()?,
        config(&r2, format!("candidate_core = '{leaf}'")).start()?,
    ];

    let (mut frames, mut kinds) = (Vec::new(), BTreeSet::new());
    let mut overhear = |wanted: &[u8]| {
        wait_until(&format!("messages of the types {wanted:?}"), || {
            for frame in taps.iter().flat_map(Tap::drain).flatten() {
                if let Some(ip) = frame.ipv4().filter(|ip| ip.protocol == CBT) {
                    kinds.insert(frame.0[14 + ip.header_len()] & 0x0f);
                    frames.push(frame.0);
                }
            }
            ensure!(wanted.iter().all(|kind| kinds.contains(kind)), "there were {kinds:?}");
            Ok(true)
        })
    };
    let members = [Member::join(&h2, GROUP)?, Member::subscribe(&h2, &h1, CHANNEL)?];
    overhear(&[0, 1, 2, 4, 5, 6, 7, 8, 15])?;
    drop(members);
    overhear(&[3])?;

    let dissections = dissect(&frames, usize::MAX)?;
    dissections.iter().for_each(Dissection::assert_sound);
    let lines = BTreeSet::from_iter(dissections.iter().map(|it| it.field("_ws.col.Info")));
    for part in [
        format!("JOIN_REQUEST {GROUP} core {core}"),
        format!("JOIN_ACK {GROUP}"),
        format!("Bootstrap BSR {core}"),
        format!("Advertisement core {leaf} for 224.0.0.0/4"),
        format!("with no PIM neighbour core {core}"),
        format!("Channel Report {CHANNEL} from {}", h1.address),
    ] {
        assert!(lines.iter().any(|line| line.contains(&part)), "no {part:?} in {lines:#?}");
    }
    Ok(())
}
