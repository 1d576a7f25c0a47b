//! The message bodies of version 3 (figures 6 to 12 of the draft).
//!
//! A body is a word of lengths, a payload of addresses, and options that are each padded to 32
//! bits. The payload length counts its own word. A core's address stands where a group would for
//! (*,Core). Aggregates travel in an inclusion list; a source option applies to the inclusion list
//! before it, or else to the payload. We send one source and one mask length per packet.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use super::{
    Error, List, Message, Options, PROBE_OPTION, Request, addresses, core, group, join, octets,
    take,
};
use crate::scope::{ANY, Groups, Scope};

const PREFERENCE: u8 = 1;
const UNIDIRECTIONAL: u8 = 2;
const INCLUSION: u8 = 3;
const EXCLUSION: u8 = 4;
const SOURCE: u8 = 5;

/// With the length word and the originator, all that a one-byte payload length can count.
const MAX_ADDRESSES: usize = 61;
/// The most that a list's packet needs beside its addresses: the length word, the originator, and
/// the fixed parts of an inclusion list and a source option.
const LIST_OVERHEAD: usize = 20;

/// Several source options multiply a list of groups. No packet may name more states than would fit
/// in a jumbo frame one by one.
const MAX_SCOPES: usize = 2048;

type RawOption = (u8, Vec<u8>);

pub fn decode(kind: u8, body: &[u8]) -> Result<Message, Error> {
    let length = usize::from(*body.first().ok_or(Error::Truncated)?);
    let payload = body.get(4..length).ok_or(Error::Truncated)?;
    let options = split_options(&body[length..])?;
    let request = |address, originator| {
        let (mut scopes, options) = scopes(&[address], &options)?;
        // Beside an inclusion list that covers it, the mandatory group only holds its place.
        let included = |scope: &Scope| match scope.groups {
            Groups::Range(range) => range.prefix_len() < 32 && range.contains(&address),
            Groups::Core(_) => false,
        };
        let has_list = scopes.iter().any(|scope| scope.groups != Groups::WILDCARD);
        if scopes.iter().any(included) || (address.is_unspecified() && has_list) {
            scopes
                .retain(|scope| scope.groups != address.into() && scope.groups != Groups::WILDCARD);
        }
        Ok(Request { scopes, originator, options })
    };
    match kind {
        0 => match options.iter().find(|(kind, _)| *kind == PREFERENCE) {
            Some((_, [preference])) => Ok(Message::Hello(*preference)),
            _ => Err(Error::Option(PREFERENCE)),
        },
        1 => {
            let ([group, target, originator], _) = take(payload)?;
            join(target, request(group, originator)?)
        }
        2 => {
            let ([group, originator], _) = take(payload)?;
            request(group, originator).map(Message::Ack)
        }
        _ => {
            let ([originator], rest) = take(payload)?;
            let (scopes, options) = scopes(&addresses(rest)?.collect::<Vec<_>>(), &options)?;
            Ok(Message::listing(kind, List { originator, scopes, excluded: options.excluded }))
        }
    }
}

/// The options run to the end of the packet. Their count, of "distinct" ones, is no guide to that.
fn split_options(mut bytes: &[u8]) -> Result<Vec<(u8, &[u8])>, Error> {
    let mut options = Vec::new();
    while let [kind, length, rest @ ..] = bytes {
        let length = usize::from(*length);
        options.push((*kind, rest.get(..length).ok_or(Error::Option(*kind))?));
        bytes = bytes.get((2 + length).next_multiple_of(4)..).unwrap_or_default();
    }
    Ok(options)
}

/// Pairs the groups of the payload and of the inclusion lists with their sources.
fn scopes(payload: &[Ipv4Addr], raw: &[(u8, &[u8])]) -> Result<(Vec<Scope>, Options), Error> {
    let state = |address: &Ipv4Addr| group(*address).or_else(|_| core(*address).map(Groups::Core));
    let mut runs = vec![(payload.iter().map(state).collect::<Result<Vec<_>, _>>()?, Vec::new())];
    let mut options = Options::default();
    for &(kind, value) in raw {
        match (kind, value) {
            (0 | PREFERENCE, _) => {}
            (UNIDIRECTIONAL, _) => options.unidirectional = true,
            (INCLUSION, _) => {
                runs.push((
                    ranges(kind, value)?.into_iter().map(Groups::Range).collect(),
                    Vec::new(),
                ));
            }
            (EXCLUSION, _) => options.excluded.extend(ranges(kind, value)?),
            (SOURCE, [_, _, _, _, _]) => {
                let current = runs.len() - 1;
                runs[current].1.extend(prefixes(kind, value)?);
            }
            (SOURCE, _) => return Err(Error::Option(kind)),
            (PROBE_OPTION, [hops]) => options.probe = Some(*hops),
            _ => options.unknown.push((kind, value.to_vec())),
        }
    }
    let pairs = runs.iter().map(|(groups, sources)| groups.len() * sources.len().max(1));
    if pairs.sum::<usize>() > MAX_SCOPES {
        return Err(Error::Option(SOURCE));
    }
    let mut scopes = Vec::new();
    for (groups, sources) in runs {
        for groups in groups {
            match groups {
                Groups::Range(_) if !sources.is_empty() => {
                    scopes.extend(sources.iter().map(|&source| Scope { groups, source }));
                }
                Groups::Core(_) if !sources.is_empty() => return Err(Error::Option(SOURCE)),
                _ => scopes.push(Scope::any_source(groups)),
            }
        }
    }
    Ok((scopes, options))
}

/// Reads a mask length and the prefixes that have it.
fn prefixes(kind: u8, value: &[u8]) -> Result<Vec<Ipv4Net>, Error> {
    let (&length, rest) = value.split_first().ok_or(Error::Option(kind))?;
    let prefix = |address| Ipv4Net::new(address, length).ok().map(|prefix| prefix.trunc());
    addresses(rest).ok().and_then(|all| all.map(prefix).collect()).ok_or(Error::Option(kind))
}

fn ranges(kind: u8, value: &[u8]) -> Result<Vec<Ipv4Net>, Error> {
    let ranges = prefixes(kind, value)?;
    let routable = |range: &Ipv4Net| match range.addr().octets() {
        [224, 0, 0, _] => (4..24).contains(&range.prefix_len()),
        _ => range.addr().is_multicast(),
    };
    if ranges.iter().all(routable) { Ok(ranges) } else { Err(Error::Option(kind)) }
}

pub fn encode(message: &Message, room: usize) -> Vec<Vec<u8>> {
    match message {
        Message::Hello(preference) => vec![body(&[], &[(PREFERENCE, vec![*preference])])],
        Message::Join(target, request) => requests(request, &[*target, request.originator]),
        Message::Ack(request) => requests(request, &[request.originator]),
        Message::Quit(list)
        | Message::EchoRequest(list)
        | Message::EchoReply(list)
        | Message::Flush(list) => lists(list, room),
        Message::Bootstrap(body) | Message::Advertisement(body) => vec![body.clone()],
    }
}

/// The address that stands for `groups`, and its mask length if it needs an inclusion list.
fn field(groups: Groups) -> (Ipv4Addr, Option<u8>) {
    match groups {
        Groups::Core(core) => (core, None),
        Groups::Range(range) => (range.addr(), Some(range.prefix_len()).filter(|len| *len < 32)),
    }
}

fn requests(request: &Request, routers: &[Ipv4Addr]) -> Vec<Vec<u8>> {
    let Options { unidirectional, excluded, probe, unknown } = &request.options;
    let packet = |scope: &Scope| {
        let (address, mask) = field(scope.groups);
        let mut options = scope_options(mask, &[address], scope.source);
        options.extend(exclusions(excluded));
        options.extend(unidirectional.then(|| (UNIDIRECTIONAL, Vec::new())));
        options.extend(probe.map(|hops| (PROBE_OPTION, vec![hops])));
        options.extend(unknown.iter().cloned());
        // An aggregate that begins at 224.0.0.0 is held in place by its last group instead.
        let place = match scope.groups {
            Groups::Range(range) if group(address).is_err() => range.broadcast(),
            _ => address,
        };
        body(&[&[place], routers].concat(), &options)
    };
    request.scopes.iter().map(packet).collect()
}

fn lists(list: &List, room: usize) -> Vec<Vec<u8>> {
    let mut alike: BTreeMap<(Ipv4Net, Option<u8>), Vec<Ipv4Addr>> = BTreeMap::new();
    for scope in &list.scopes {
        let (address, mask) = field(scope.groups);
        alike.entry((scope.source, mask)).or_default().push(address);
    }
    if alike.is_empty() {
        return vec![body(&[list.originator], &[])];
    }
    let per_packet = (room.saturating_sub(LIST_OVERHEAD) / 4).clamp(1, MAX_ADDRESSES);
    let mut bodies = Vec::new();
    for ((source, mask), addresses) in alike {
        for part in addresses.chunks(per_packet) {
            let mut options = scope_options(mask, part, source);
            options.extend(exclusions(&list.excluded));
            let payload = if mask.is_some() { &[] } else { part };
            bodies.push(body(&[&[list.originator], payload].concat(), &options));
        }
    }
    bodies
}

fn scope_options(mask: Option<u8>, groups: &[Ipv4Addr], source: Ipv4Net) -> Vec<RawOption> {
    let inclusion = mask.map(|mask| masked(INCLUSION, mask, groups));
    let source = (source != ANY).then(|| masked(SOURCE, source.prefix_len(), &[source.addr()]));
    inclusion.into_iter().chain(source).collect()
}

fn exclusions(excluded: &[Ipv4Net]) -> Vec<RawOption> {
    let mut by_mask: BTreeMap<u8, Vec<Ipv4Addr>> = BTreeMap::new();
    for range in excluded {
        by_mask.entry(range.prefix_len()).or_default().push(range.addr());
    }
    let options = by_mask.iter().flat_map(|(mask, addresses)| {
        addresses.chunks(MAX_ADDRESSES).map(|part| masked(EXCLUSION, *mask, part))
    });
    options.collect()
}

fn masked(kind: u8, mask: u8, prefixes: &[Ipv4Addr]) -> RawOption {
    (kind, [vec![mask], octets(prefixes.iter().copied())].concat())
}

fn body(payload: &[Ipv4Addr], options: &[RawOption]) -> Vec<u8> {
    let distinct: BTreeSet<u8> = options.iter().map(|(kind, _)| *kind).collect();
    let mut bytes = vec![4 + 4 * payload.len() as u8, distinct.len() as u8, 0, 0];
    bytes.extend(octets(payload.iter().copied()));
    for (kind, value) in options {
        bytes.extend([*kind, value.len() as u8]);
        bytes.extend(value);
        bytes.resize(bytes.len().next_multiple_of(4), 0);
    }
    bytes
}
