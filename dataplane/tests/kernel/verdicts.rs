//! The XDP program's verdict on each kind of frame, run in the kernel.

use std::net::Ipv4Addr;
use std::os::fd::AsFd;

use anyhow::Result;
use etherparse::{IpFragOffset, IpNumber, Ipv4Header};
use pith_bench::lab::Lab;
use pith_dataplane::WorkerSettings;
use pith_dataplane::rings::xsk::Umem;
use pith_ebpf::Verdict::{Drop, Pass, Redirect};
use pith_ebpf::{Gauge, Nature, Role, Steering, Tally, Verdict};

const LOOPBACK: u32 = 1;
const OUR_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
const ROLE: Role = Role { id: 0, mac: OUR_MAC, pim: true, registers: true, nature: Nature::Wire };
const US: [u8; 4] = [10, 0, 0, 1];
const OTHER: [u8; 4] = [10, 9, 9, 9];
const GROUP: [u8; 4] = [239, 1, 1, 1];
const IGMP: u8 = 2;
const IPIP: u8 = 4;
const CBT: u8 = 7;
const UDP: u8 = 17;
const PIM: u8 = 103;

/// Runs `test` on a program whose one socket holds `capacity` frames and is never read.
fn with_program(
    capacity: u32,
    test: impl FnOnce(&mut Steering, Gauge) -> Result<()> + Send,
) -> Result<()> {
    let Some(lab) = Lab::for_test("pith")? else { return Ok(()) };
    lab.host("r")?.run(|| {
        let (mut steering, _) = Steering::load(1, None)?;
        let socket = Umem::new(&WorkerSettings::new(0), 64)?.0.open("lo", 0)?;
        steering.set_port(LOOPBACK, ROLE)?;
        steering.set_local_addresses(&[Ipv4Addr::from(OTHER)])?;
        steering.set_local_addresses(&[Ipv4Addr::from(US)])?;
        let mut gauge = steering.set_socket((0, 0), socket.handle().as_fd(), capacity, 1792)?;
        gauge.start();
        test(&mut steering, gauge)
    })
}

fn header(protocol: u8, to: [u8; 4]) -> Ipv4Header {
    Ipv4Header {
        protocol: IpNumber(protocol),
        destination: to,
        source: [10, 0, 0, 2],
        ..Default::default()
    }
}

fn framed(header: &Ipv4Header, payload: &[u8]) -> Vec<u8> {
    let to = if header.destination[0] >= 224 { [1, 0, 0x5e, 1, 1, 1] } else { OUR_MAC };
    [&to[..], &[2; 6], &[8, 0], &header.to_bytes(), payload].concat()
}

fn frame(protocol: u8, to: [u8; 4]) -> Vec<u8> {
    framed(&header(protocol, to), &[0; 8])
}

/// A tunnel packet, or the fragment of one at `offset`.
fn tunnelled(to: [u8; 4], inner: [u8; 4], id: u16, offset: u16, more: bool) -> Result<Vec<u8>> {
    let fragment_offset = IpFragOffset::try_new(offset)?;
    let outer = Ipv4Header {
        identification: id,
        fragment_offset,
        more_fragments: more,
        ..header(IPIP, to)
    };
    Ok(framed(&outer, &header(UDP, inner).to_bytes()))
}

fn with(mut frame: Vec<u8>, at: usize, bytes: &[u8]) -> Vec<u8> {
    frame[at..][..bytes.len()].copy_from_slice(bytes);
    frame
}

fn total(steering: &Steering, field: fn(&Tally) -> u64) -> Result<u64> {
    Ok(steering.tallies(0)?.iter().map(field).sum())
}

#[test]
fn each_kind_of_frame_goes_its_way_untouched() -> Result<()> {
    let data = frame(UDP, GROUP);
    let with_options = Ipv4Header { options: [1; 8].into(), ..header(IPIP, US) };
    let pim_fragment = |kind, place: [u8; 2]| with(with(frame(PIM, US), 34, &[kind]), 20, &place);
    let table = [
        ("data", data.clone(), Redirect),
        ("data to the lowest routable group", frame(UDP, [224, 0, 1, 0]), Redirect),
        ("data from a peer, to our address", with(data.clone(), 0, &OUR_MAC), Redirect),
        ("data for another station", with(data.clone(), 0, &[2, 0, 0, 0, 0, 2]), Pass),
        (
            "data with a bad version, for the worker to count",
            with(data.clone(), 14, &[0x65]),
            Redirect,
        ),
        ("data too long for a frame", framed(&header(UDP, GROUP), &[0; 1759]), Drop),
        ("data that just fits", framed(&header(UDP, GROUP), &[0; 1758]), Redirect),
        ("data with a VLAN tag", [&data[..12], &[0x81, 0, 0, 7], &data[12..]].concat(), Pass),
        ("half a header", data[..30].to_vec(), Pass),
        ("ARP", with(data.clone(), 12, &[8, 6]), Pass),
        ("IPv6", with(data.clone(), 12, &[0x86, 0xdd]), Pass),
        ("OSPF", frame(89, [224, 0, 0, 5]), Pass),
        ("mDNS", frame(UDP, [224, 0, 0, 251]), Pass),
        ("broadcast", frame(UDP, [255; 4]), Pass),
        ("unicast to us", frame(UDP, US), Pass),
        ("unicast in transit", frame(UDP, OTHER), Pass),
        ("an IGMP query", frame(IGMP, [224, 0, 0, 1]), Redirect),
        ("an IGMPv2 report", frame(IGMP, GROUP), Redirect),
        ("IGMP to us", frame(IGMP, US), Redirect),
        ("IGMP in transit", frame(IGMP, OTHER), Pass),
        ("CBT to all routers", frame(CBT, [224, 0, 0, 15]), Redirect),
        ("CBT to us", frame(CBT, US), Redirect),
        ("CBT in transit", frame(CBT, OTHER), Pass),
        ("CBT to another local group", frame(CBT, [224, 0, 0, 2]), Pass),
        ("PIM to all routers", frame(PIM, [224, 0, 0, 13]), Redirect),
        ("PIM to us", frame(PIM, US), Redirect),
        ("a Register in transit", with(frame(PIM, OTHER), 34, &[0x21]), Pass),
        ("a first fragment of other PIM", pim_fragment(0x24, [0x20, 0]), Pass),
        ("a first fragment of a Register", pim_fragment(0x21, [0x20, 0]), Redirect),
        ("its later fragment", pim_fragment(0, [0, 1]), Redirect),
        ("a fragment of CBT", with(frame(CBT, US), 20, &[0x20, 0]), Pass),
        ("multicast tunnelled to us", tunnelled(US, GROUP, 1, 0, false)?, Redirect),
        ("the same with options", framed(&with_options, &header(UDP, GROUP).to_bytes()), Redirect),
        ("multicast tunnelled elsewhere", tunnelled(OTHER, GROUP, 1, 0, false)?, Pass),
        ("unicast tunnelled to us", tunnelled(US, OTHER, 1, 0, false)?, Pass),
        ("OSPF tunnelled to us", tunnelled(US, [224, 0, 0, 5], 1, 0, false)?, Pass),
        ("a later fragment, unannounced", tunnelled(US, GROUP, 2, 100, false)?, Pass),
        ("a first fragment of multicast", tunnelled(US, GROUP, 2, 0, true)?, Redirect),
        ("its later fragment", tunnelled(US, OTHER, 2, 100, false)?, Redirect),
        ("a first fragment of unicast, with that id", tunnelled(US, OTHER, 2, 0, true)?, Pass),
        ("its later fragment", tunnelled(US, GROUP, 2, 100, false)?, Pass),
    ];
    with_program(1000, |steering, _gauge| {
        for (what, frame, verdict) in table {
            assert_eq!(steering.rehearse(&frame)?, (verdict, frame), "{what}");
        }
        assert_eq!(total(steering, |tally| tally.frame_too_long)?, 1);
        assert_eq!(total(steering, |tally| tally.fragments_to_kernel)?, 2);
        Ok(())
    })
}

#[test]
fn pim_is_the_kernels_where_pith_does_not_speak_it() -> Result<()> {
    with_program(1000, |steering, _gauge| {
        for (registers, unicast) in [(true, Redirect), (false, Pass)] {
            steering.set_port(LOOPBACK, Role { pim: false, registers, ..ROLE })?;
            assert_eq!(steering.rehearse(&frame(PIM, [224, 0, 0, 13]))?.0, Pass);
            assert_eq!(steering.rehearse(&frame(PIM, US))?.0, unicast);
        }
        Ok(())
    })
}

#[test]
fn data_cannot_take_the_last_of_a_ring_from_control_frames() -> Result<()> {
    with_program(16, |steering, mut gauge| {
        let mut verdicts = |protocol, count| -> Result<Vec<Verdict>> {
            (0..count).map(|_| Ok(steering.rehearse(&frame(protocol, GROUP))?.0)).collect()
        };
        assert_eq!(verdicts(UDP, 16)?, [[Redirect; 14].as_slice(), &[Drop; 2]].concat());
        assert_eq!(verdicts(IGMP, 3)?, [Redirect, Redirect, Pass]);
        gauge.forwarded(3);
        assert_eq!(verdicts(UDP, 2)?, [Redirect, Drop]);

        // These frames never reach the ring, as if the kernel had dropped them.
        gauge.tick(true);
        assert_eq!(verdicts(UDP, 1)?, [Drop]);
        gauge.tick(true);
        assert_eq!(verdicts(UDP, 14)?, [Redirect; 14]);

        drop(gauge);
        assert_eq!(verdicts(UDP, 1)?, [Pass]);
        assert_eq!(total(steering, |tally| tally.rx_ring_full)?, 4);
        assert_eq!(total(steering, |tally| tally.control_to_kernel)?, 1);
        assert_eq!(total(steering, |tally| tally.no_socket)?, 1);
        Ok(())
    })
}
