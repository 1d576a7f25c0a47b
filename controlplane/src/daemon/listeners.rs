//! The groups that programs on this machine have joined, as the kernel lists them in `/proc`.

use std::collections::BTreeMap;
use std::fs;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use pith_ipc::PortId;

use crate::igmp::{Filter, Listeners};
use crate::reader::is_routable;

/// Reads them for the devices to which `port` gives a port.
pub fn read(
    ssm_range: Ipv4Net,
    port: impl Fn(u32) -> Option<PortId>,
) -> BTreeMap<PortId, Listeners> {
    // A kernel without multicast has neither file, and no program there has joined anything.
    let [groups, sources] =
        ["/proc/net/igmp", "/proc/net/mcfilter"].map(|it| fs::read(it).unwrap_or_default());
    parse(&String::from_utf8_lossy(&groups), &String::from_utf8_lossy(&sources), ssm_range, port)
}

/// The lists do not show a group's filter mode. So sources count only where nothing else can be
/// meant; elsewhere the whole group is wanted, and the kernel filters it.
fn parse(
    groups: &str,
    sources: &str,
    ssm_range: Ipv4Net,
    port: impl Fn(u32) -> Option<PortId>,
) -> BTreeMap<PortId, Listeners> {
    let hex = |word: &str| u32::from_str_radix(word.trim_start_matches("0x"), 16).ok();
    let mut joined: BTreeMap<(PortId, Ipv4Addr), Vec<Ipv4Addr>> = BTreeMap::new();
    let mut device = None;
    for line in groups.lines() {
        let first = line.split_whitespace().next().unwrap_or_default();
        if !line.starts_with('\t') {
            device = first.parse().ok().and_then(&port);
        } else if let Some(group) = hex(first).map(|group| Ipv4Addr::from(group.to_ne_bytes())) {
            joined.extend(device.filter(|_| is_routable(group)).map(|it| ((it, group), vec![])));
        }
    }
    for line in sources.lines() {
        if let [index, .., group, source, included, _] =
            line.split_whitespace().collect::<Vec<_>>()[..]
            && let (Some(port), Some(group)) = (index.parse().ok().and_then(&port), hex(group))
            && let Some(list) = joined.get_mut(&(port, group.into()))
        {
            list.extend(hex(source).filter(|_| included != "0").map(Ipv4Addr::from));
        }
    }
    let mut all: BTreeMap<PortId, Listeners> = BTreeMap::new();
    for ((port, group), sources) in joined {
        let filter = match ssm_range.contains(&group) {
            true if sources.is_empty() => continue,
            true => Filter::joining(sources),
            false => Filter::Exclude(Vec::new()),
        };
        all.entry(port).or_default().insert(group, filter);
    }
    all
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn routable_groups_on_our_ports_are_found_with_their_sources() {
        let line =
            |group| format!("\t\t\t\t{:08X}     1 0:00000000\t\t0\n", u32::from_ne_bytes(group));
        let ours = [[239, 1, 1, 1], [232, 1, 1, 1], [232, 2, 2, 2], [224, 0, 0, 1]].map(line);
        let groups = format!(
            "Idx\tDevice    : Count Querier\tGroup    Users Timer\tReporter\n\
             1\tlo        :     1      V3\n{}7\tcloud     :     4      V3\n{}",
            line([239, 9, 9, 9]),
            ours.concat()
        );
        let sources = "Idx Device        MCA        SRC    INC    EXC
              7  cloud 0xe8010101 0x0a000009      1      0
              7  cloud 0xef010101 0x0a000008      0      1";
        let port = |ifindex| (ifindex == 7).then_some(PortId(2));
        let expected = Listeners::from([
            ([232, 1, 1, 1].into(), Filter::Include(vec![[10, 0, 0, 9].into()])),
            ([239, 1, 1, 1].into(), Filter::Exclude(vec![])),
        ]);
        let found = parse(&groups, sources, "232.0.0.0/8".parse().unwrap(), port);
        assert_eq!(found, [(PortId(2), expected)].into());
    }
}
