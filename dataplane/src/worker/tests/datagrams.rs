//! What becomes of one datagram, sound or not.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use etherparse::{IpFragOffset, SlicedPacket};
use pcap_file::pcap::PcapReader;

use super::*;
use crate::frames::Frames;
use crate::packet;

fn with(mut frame: Vec<u8>, at: usize, bytes: &[u8]) -> Vec<u8> {
    frame[at..][..bytes.len()].copy_from_slice(bytes);
    frame
}

#[test]
fn each_fault_has_its_counter() {
    let sound = datagram(30);
    for (frame, reason) in [
        (edited(&[], |ip| ip.time_to_live = 1), Counter::TtlExpired),
        (edited(&[], |ip| ip.time_to_live = 0), Counter::TtlExpired),
        (edited(&[], |ip| ip.source = [0; 4]), Counter::BadSource),
        (edited(&[], |ip| ip.source = [127, 0, 0, 1]), Counter::BadSource),
        (edited(&[], |ip| ip.source = [224, 1, 1, 1]), Counter::BadSource),
        (edited(&[], |ip| ip.destination = [224, 0, 0, 251]), Counter::Malformed),
        (edited(&[], |ip| ip.destination = [240, 0, 0, 1]), Counter::Malformed),
        (with(sound.clone(), 18, &[0xee]), Counter::BadChecksum),
        (with(sound.clone(), 14, &[0x65]), Counter::Malformed),
        (with(sound.clone(), 14, &[0x44]), Counter::Malformed),
        (with(sound.clone(), 14, &[0x4f]), Counter::Malformed),
        (with(sound.clone(), 16, &[0, 19]), Counter::Malformed),
        (sound[..71].to_vec(), Counter::Malformed),
        (sound[..20].to_vec(), Counter::Malformed),
        (Vec::new(), Counter::Malformed),
    ] {
        let mut router = Router::new(2);
        assert_eq!(
            router.pass(&[sound.clone(), frame, sound.clone()]),
            vec![forwarded(&sound, 1); 2]
        );
        assert_eq!(router.drops(), [(0, reason, 1)]);
    }
}

#[test]
fn options_and_fragments_pass_and_padding_does_not() {
    let mut router = Router::new(2);
    let frames = [
        edited(b"options", |ip| ip.options = [148, 4, 0, 0].into()),
        edited(b"first", |ip| ip.more_fragments = true),
        edited(b"later", |ip| ip.fragment_offset = IpFragOffset::try_new(9).unwrap()),
        [datagram(1), vec![0xee; 17]].concat(),
    ];
    assert_eq!(router.pass(&frames), frames.each_ref().map(|frame| forwarded(frame, 1)));
}

#[test]
fn the_header_checksum_is_right_whatever_it_was() {
    let mut router = Router::new(2);
    for id in 0..=u16::MAX {
        let frame = edited(&[], |ip| ip.identification = id);
        // Eight for the vector path, and one more.
        assert_eq!(router.pass(&vec![frame.clone(); 9]), vec![forwarded(&frame, 1); 9]);
    }
}

#[test]
fn only_an_unfinished_udp_checksum_is_changed() {
    let mut router = Router::new(2);
    // Among these is a checksum that comes out as zero, and one that equals the unfinished one.
    let every_sum = (0..=u16::MAX).map(|word| edited(&word.to_be_bytes(), |_| {}));
    for right in every_sum.chain([0, 1, 3, 1471].map(datagram)) {
        assert_eq!(
            router.pass(&[vec![right.clone(); 7], vec![unfinished(&right)]].concat()),
            vec![forwarded(&right, 1); 8]
        );
    }
    let fragment = edited(&[1; 8], |ip| ip.more_fragments = true);
    let untouched =
        [with(datagram(9), 40, &[0, 0]), with(datagram(9), 40, &[1, 2]), unfinished(&fragment)];
    assert_eq!(router.pass(&untouched), untouched.each_ref().map(|frame| forwarded(frame, 1)));
}

#[test]
fn a_smaller_mtu_gets_fragments_unless_they_are_forbidden() {
    let mut router = Router::new(3);
    router.edit_port(1, |port| port.mtu = 600);
    // Record Route stays in the first fragment, and Router Alert goes in all.
    let options = [1, 7, 7, 4, 0, 0, 0, 0, 148, 4, 0, 0];
    let large = edited(&payload(1400), |ip| {
        (ip.dont_fragment, ip.more_fragments, ip.options) = (false, true, options.into());
        ip.fragment_offset = IpFragOffset::try_new(10).unwrap();
    });
    let frames = [datagram(572), datagram(573), large.clone()];
    let sent = router.pass(&frames);
    assert_eq!(sent[0], forwarded(&frames[0], 1));
    let pieces: Vec<_> = sent[1..].iter().map(|frame| parse(frame)).collect();
    let shape = |(ip, payload): &(Ipv4Header, &[u8])| {
        (
            ip.fragment_offset.value(),
            ip.more_fragments,
            ip.options.to_vec(),
            payload.len(),
            ip.time_to_live,
        )
    };
    let later = |offset, length| (offset, true, vec![148, 4, 0, 0], length, 7);
    let expected = [(10, true, options.to_vec(), 568, 7), later(81, 576), later(153, 264)];
    assert_eq!(Vec::from_iter(pieces.iter().map(shape)), expected);
    assert_eq!(Vec::from_iter(pieces.iter().flat_map(|piece| piece.1.to_vec())), parse(&large).1);
    assert_eq!(router.sent(2), frames.each_ref().map(|frame| forwarded(frame, 2)));
    assert_eq!(
        (router.drops(), router.count(1, Counter::Fragmented)),
        (vec![(1, Counter::TooBig, 1)], 1)
    );
}

#[test]
fn random_damage_never_panics_leaks_or_parts_the_three_paths() {
    let (mut router, mut random) = (Router::new(2), fastrand::Rng::with_seed(2));
    router.edit_port(1, |port| port.mtu = 68);
    let (mut memory, sound, mut plain) = (Frames::anonymous(8, 2048).unwrap(), datagram(1), 0);
    for _ in 0..100_000 {
        let mut frame = edited(&payload(random.usize(22..90)), |ip| ip.dont_fragment = false);
        frame[23] = random.choice([4, 17, 17]).unwrap();
        frame[30] = random.choice([10, 239, 239]).unwrap();
        for _ in 0..random.u8(..3) {
            let at = random.usize(12..44);
            frame[at] = if random.bool() { random.u8(..) } else { frame[at] ^ 1 << random.u8(..8) };
        }
        if let Ok((header, _)) = Ipv4Header::from_slice(&frame[14..]) {
            frame = with(frame, 24, &header.calc_header_checksum().to_be_bytes());
        }
        let (mut fast, mut slow, len) = (frame.clone(), frame.clone(), frame.len() as u32);
        if let Some(quick) = packet::prepare_plain(fast.first_chunk_mut().unwrap(), len) {
            assert_eq!(packet::classify(&slow), Ok(packet::Kind::Data));
            assert_eq!(packet::prepare(&mut slow), Ok((quick, false)));
            plain += 1;
        }
        assert_eq!(fast, slow);

        // Seven sound neighbours put it to the vector path, in any lane.
        let (eight, lane) = (Vec::from_iter(memory.all()), random.usize(..8));
        let eight = Vec::from_iter(eight.into_iter().map(|blank| {
            let bytes = if blank.index as usize == lane { &frame } else { &sound };
            memory.buffer(blank)[..bytes.len()].copy_from_slice(bytes);
            Frame { len: bytes.len() as u32, ..blank }
        }));
        let mut addresses = [0; 8];
        let taken = packet::prepare_many(&mut memory, &eight, &mut addresses) == 8;
        let alone = packet::prepare_plain(frame.clone().first_chunk_mut().unwrap(), len);
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") {
            assert_eq!(taken, alone.is_some_and(|alone| alone.len == len));
        }
        assert!(!taken || alone == Some(packet::Prepared { len, addresses: addresses[lane] }));
        assert_eq!(memory.packet(eight[lane]), if taken { &fast } else { &frame });

        router.pass(&[frame]).iter().for_each(|sent| assert!(parse(sent).0.total_len <= 68));
    }
    assert!((20_000..80_000).contains(&plain), "{plain}");
}

/// The frames of a public capture, or none if the test must be skipped.
fn capture(name: &str) -> Option<Vec<Vec<u8>>> {
    let Some(directory) = std::env::var_os("PITH_CAPTURES").map(PathBuf::from) else {
        assert_ne!(std::env::var("CI").as_deref(), Ok("true"), "PITH_CAPTURES is not set");
        writeln!(std::io::stderr(), "SKIPPED: replaying {name} needs PITH_CAPTURES").unwrap();
        return None;
    };
    let mut reader = PcapReader::new(File::open(directory.join(name)).unwrap()).unwrap();
    Some(Vec::from_iter(std::iter::from_fn(|| Some(reader.next_packet()?.unwrap().data.to_vec()))))
}

#[test]
fn a_captured_video_stream_is_forwarded_intact() {
    let Some(tagged) = capture("tsduck-test-162.pcap") else { return };
    let frames = Vec::from_iter(tagged.iter().map(|frame| [&frame[..12], &frame[16..]].concat()));
    let mut router = Router::new(2);
    let everything =
        Key::Flow { group: "224.0.0.0/4".parse().unwrap(), source: Default::default() };
    router.set(
        everything,
        Entry { accept: vec![LinkId(0)], outputs: vec![LinkId(1)], ..Entry::default() },
    );
    let sent = router.pass(&frames);
    assert_eq!(sent, Vec::from_iter(frames.iter().map(|frame| forwarded(frame, 1))));
    assert_eq!(sent.iter().filter(|frame| SlicedPacket::from_ethernet(frame).is_ok()).count(), 16);
}

#[test]
fn captured_igmp_goes_up_and_captured_unicast_is_not_decapsulated() {
    let (Some(igmp), Some(tunnel)) = (capture("tcpdump-IGMP_V2.pcap"), capture("zeek-4in4.pcap"))
    else {
        return;
    };
    let mut router = Router::new(2);
    assert!(router.pass(&[igmp, tunnel].concat()).is_empty());
    assert_eq!(router.count(0, Counter::ControlFrames), 18);
    assert_eq!(router.drops(), [(0, Counter::Malformed, 1)]);
}
