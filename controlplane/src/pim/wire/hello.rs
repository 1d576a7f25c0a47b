//! The options of a Hello (RFC 7761, 4.9.2). Unknown ones are skipped.

use std::net::Ipv4Addr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Error, decode_unicast, encode_unicast};
use crate::reader::Reader;

const HOLDTIME: u16 = 1;
const LAN_PRUNE_DELAY: u16 = 2;
const DR_PRIORITY: u16 = 19;
const GENERATION_ID: u16 = 20;
const ADDRESS_LIST: u16 = 24;
/// The T bit, which offers to do without join suppression.
const TRACKING: u16 = 0x8000;

/// A Hello.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    /// For how many seconds the sender is a neighbour.
    pub holdtime: Option<u16>,
    /// How long it needs to override a prune.
    pub prune_delay: Option<PruneDelay>,
    /// Whether it offers to do without join suppression, which it says beside its delays.
    pub tracking: bool,
    /// Its claim to be the DR.
    pub dr_priority: Option<u32>,
    /// A number that changes when it has lost its state.
    pub generation_id: Option<u32>,
    /// Its other addresses on the link.
    pub secondaries: Vec<Ipv4Addr>,
}

/// The LAN Prune Delay option.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PruneDelay {
    /// How long a message may take to cross the link.
    pub propagation_delay: Duration,
    /// The longest that an overriding join waits.
    pub override_interval: Duration,
}

impl Hello {
    pub(super) fn decode(reader: &mut Reader) -> Result<Self, Error> {
        let mut hello = Self::default();
        while !reader.is_empty() {
            let (kind, length) = (reader.u16()?, reader.u16()?);
            let value = &mut Reader::new(reader.bytes(length.into())?);
            match kind {
                HOLDTIME => hello.holdtime = Some(value.u16()?),
                LAN_PRUNE_DELAY => {
                    let first = value.u16()?;
                    hello.tracking = first & TRACKING != 0;
                    let [propagation_delay, override_interval] = [first & !TRACKING, value.u16()?]
                        .map(|count| Duration::from_millis(count.into()));
                    hello.prune_delay = Some(PruneDelay { propagation_delay, override_interval });
                }
                DR_PRIORITY => hello.dr_priority = Some(value.u32()?),
                GENERATION_ID => hello.generation_id = Some(value.u32()?),
                // FRR lists IPv6 addresses here, which is no reason to refuse its Hello.
                ADDRESS_LIST => {
                    hello.secondaries.extend(std::iter::from_fn(|| decode_unicast(value).ok()));
                }
                _ => {}
            }
        }
        Ok(hello)
    }

    pub(super) fn encode(&self, bytes: &mut Vec<u8>) {
        let delays = |delay: PruneDelay| {
            let times = [delay.propagation_delay, delay.override_interval];
            let [first, second] = times.map(|time| time.as_millis() as u16);
            [first | if self.tracking { TRACKING } else { 0 }, second]
                .map(u16::to_be_bytes)
                .concat()
        };
        let mut list = Vec::new();
        self.secondaries.iter().for_each(|address| encode_unicast(*address, &mut list));
        let options = [
            (HOLDTIME, self.holdtime.map(|value| value.to_be_bytes().to_vec())),
            (LAN_PRUNE_DELAY, self.prune_delay.map(delays)),
            (DR_PRIORITY, self.dr_priority.map(|value| value.to_be_bytes().to_vec())),
            (GENERATION_ID, self.generation_id.map(|value| value.to_be_bytes().to_vec())),
            (ADDRESS_LIST, Some(list).filter(|list| !list.is_empty())),
        ];
        for (kind, value) in options {
            let Some(value) = value else { continue };
            bytes.extend(kind.to_be_bytes());
            bytes.extend((value.len() as u16).to_be_bytes());
            bytes.extend(value);
        }
    }
}
