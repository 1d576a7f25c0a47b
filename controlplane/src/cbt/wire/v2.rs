//! The message bodies of version 2 (RFC 2189, figures 2 to 8).
//!
//! The option fields are sent as drawn, all zero, and may be absent on receipt.

use std::net::Ipv4Addr;

use super::{
    Error, List, Message, Options, PROBE_OPTION, Request, addresses, group, join, octets, take,
};
use crate::scope::Scope;

pub fn decode(kind: u8, body: &[u8]) -> Result<Message, Error> {
    let request = |address, originator, option: &[u8]| {
        let probe = if let [PROBE_OPTION, 1, hops, ..] = option { Some(*hops) } else { None };
        let scopes = vec![Scope::any_source(group(address)?)];
        Ok(Request { scopes, originator, options: Options { probe, ..Options::default() } })
    };
    let (originator, groups) = match kind {
        0 => return body.first().copied().map(Message::Hello).ok_or(Error::Truncated),
        1 => {
            let ([group, target, originator], option) = take(body)?;
            return join(target, request(group, originator, option)?);
        }
        2 => {
            let ([group, originator], option) = take(body)?;
            return request(group, originator, option).map(Message::Ack);
        }
        3 => take(body).map(|([_, originator], _)| (originator, &body[..4]))?,
        4 => take(body).map(|([originator], _)| (originator, &body[..0]))?,
        5 => take(body).map(|([originator], groups)| (originator, groups))?,
        _ => take::<1>(body).map(|_| (Ipv4Addr::UNSPECIFIED, body))?,
    };
    let scopes = addresses(groups)?.map(|address| group(address).map(Scope::any_source));
    let scopes = scopes.collect::<Result<_, _>>()?;
    Ok(Message::listing(kind, List { originator, scopes, excluded: Vec::new() }))
}

pub fn encode(message: &Message, room: usize) -> Vec<Vec<u8>> {
    let address = |scope: &Scope| scope.groups.single().unwrap_or(Ipv4Addr::UNSPECIFIED);
    let requests = |request: &Request, target: Option<Ipv4Addr>| {
        let option = request.options.probe.map_or([0; 4], |hops| [PROBE_OPTION, 1, hops, 0]);
        let fields =
            |scope| [Some(address(scope)), target, Some(request.originator), Some(option.into())];
        request.scopes.iter().map(|scope| octets(fields(scope).into_iter().flatten())).collect()
    };
    let lists = |list: &List, originator: Option<Ipv4Addr>| {
        let per_packet = (room / 4).saturating_sub(originator.iter().len()).max(1);
        let body = |part: &[Scope]| octets(originator.into_iter().chain(part.iter().map(address)));
        list.scopes.chunks(per_packet).map(body).collect()
    };
    match message {
        Message::Hello(preference) => vec![vec![*preference, 0, 0, 0]],
        Message::Join(target, request) => requests(request, Some(*target)),
        Message::Ack(request) => requests(request, None),
        Message::Quit(list) => {
            list.scopes.iter().map(|scope| octets([address(scope), list.originator])).collect()
        }
        Message::EchoRequest(list) => vec![octets([list.originator])],
        Message::EchoReply(list) => lists(list, Some(list.originator)),
        Message::Flush(list) => lists(list, None),
        Message::Bootstrap(body) | Message::Advertisement(body) => vec![body.clone()],
    }
}
