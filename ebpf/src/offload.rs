//! The maps with which the XDP program replicates.
//!
//! A flow names a fanout, and a fanout has a device map of its own. Putting a map into a map makes
//! the kernel wait some milliseconds for running programs, so a thread does that. Until it has, the
//! program finds no devices and leaves the flow to the workers. Fanout numbers are not reused, so
//! it can never find the wrong ones.

use std::net::Ipv4Addr;
use std::os::fd::AsFd;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::{io, thread};

use aya::Ebpf;
use aya::maps::{DevMap, HashMap, HashOfMaps, Map, MapData};
use aya::programs::{ProgramFd, RawTracePoint, Xdp};
use aya_obj::generated::{bpf_devmap_val, bpf_map_type};
use caps::CapSet::{Inheritable, Permitted};

use crate::layout::{self, MAX_FANOUTS, NO_METER};
use crate::mapped::Mapped;
use crate::{Error, program, take};

/// How much the program can hold.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    /// The flows that it can replicate.
    pub flows: u32,
    /// The meters that it can count in.
    pub meters: u32,
}

/// What the program looks up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    /// The source, for the PIM ports; or none, for any source on the other ports.
    pub source: Option<Ipv4Addr>,
    /// The destination.
    pub group: Ipv4Addr,
}

impl Flow {
    fn key(self) -> [[u8; 4]; 2] {
        [self.source.map_or([0; 4], |source| source.octets()), self.group.octets()]
    }
}

/// One accept set and one output set in the kernel.
pub struct Fanout {
    number: u32,
    devices: DevMap<MapData>,
}

/// The program's forwarding table.
#[derive(Debug)]
pub struct Offload {
    /// From `struct flow` to `struct route`.
    routes: HashMap<MapData, [[u8; 4]; 2], [u32; 2]>,
    meters: Mapped,
    fanouts: HashMap<MapData, u32, layout::Fanout>,
    egress: ProgramFd,
    /// To the thread that installs and removes device maps. It ends when this is dropped.
    installer: mpsc::Sender<(u32, Option<MapData>)>,
    /// The fanouts that have been made and whose maps the thread has not yet removed.
    live: Arc<AtomicUsize>,
    next_number: u32,
}

impl Offload {
    pub(crate) fn new(object: &mut Ebpf) -> Result<Self, Error> {
        let egress = program::<Xdp>(object, "pith_egress")?;
        egress.load()?;
        let egress = egress.fd()?.try_clone()?;
        let refusals = program::<RawTracePoint>(object, "pith_refusals")?;
        refusals.load()?;
        refusals.attach("xdp_devmap_xmit")?;

        let mut devices: HashOfMaps<MapData, u32, MapData> = take(object, "devices")?;
        let (installer, requests) = mpsc::channel::<(u32, Option<MapData>)>();
        let live = Arc::new(AtomicUsize::new(0));
        let remaining = Arc::clone(&live);
        thread::Builder::new().name("pith-offload".into()).spawn(move || {
            // It works only through descriptors that it is given.
            let cleared =
                [Permitted, Inheritable].into_iter().try_for_each(|set| caps::clear(None, set));
            cleared.unwrap_or_else(|error| log::warn!("cannot give up capabilities: {error}"));
            for (number, map) in requests {
                let done = match map {
                    Some(map) => devices.insert(number, &map, 0),
                    None => {
                        remaining.fetch_sub(1, Relaxed);
                        devices.remove(&number)
                    }
                };
                done.unwrap_or_else(|error| log::warn!("cannot offload an output set: {error}"));
            }
        })?;
        let meters = Mapped::new(object, "meters")?;
        let (routes, fanouts) = (take(object, "routes")?, take(object, "fanouts")?);
        Ok(Self { routes, meters, fanouts, egress, installer, next_number: 0, live })
    }

    /// Makes a fanout of `outputs` devices, which does nothing until it is enabled.
    pub fn create(&mut self, outputs: usize) -> Result<Fanout, Error> {
        let full = || io::Error::other(format!("{MAX_FANOUTS} output sets are in use or waiting"));
        if self.live.load(Relaxed) == MAX_FANOUTS {
            return Err(full().into());
        }
        let (kind, value) = (bpf_map_type::BPF_MAP_TYPE_DEVMAP, size_of::<bpf_devmap_val>());
        let shape = aya_obj::Map::new_from_params(kind as u32, 4, value as u32, outputs as u32, 0);
        let map = MapData::create(shape, "pith_outputs", None)?;
        let twin = MapData::from_fd(map.fd().as_fd().try_clone_to_owned()?)?;
        let fanout = Fanout { number: self.next_number, devices: Map::DevMap(map).try_into()? };
        self.installer.send((fanout.number, Some(twin))).map_err(|_| full())?;
        self.next_number = self.next_number.wrapping_add(1);
        self.live.fetch_add(1, Relaxed);
        Ok(fanout)
    }

    /// Has datagrams of up to `mtu` bytes from the ports in `accept` copied to these devices.
    pub fn enable(
        &mut self,
        fanout: &mut Fanout,
        accept: impl IntoIterator<Item = u16>,
        ifindexes: impl IntoIterator<Item = u32>,
        mtu: u32,
    ) -> Result<(), Error> {
        for (place, ifindex) in (0..).zip(ifindexes) {
            fanout.devices.set(place, ifindex, Some(&self.egress), 0)?;
        }
        let mut value = layout::Fanout { mtu: mtu.into(), ..layout::Fanout::default() };
        for port in accept.into_iter().map(|port| usize::from(port) % layout::MAX_PORTS) {
            value.accept[port / 64] |= 1 << (port % 64);
        }
        Ok(self.fanouts.insert(fanout.number, value, 0)?)
    }

    /// Leaves a fanout's flows to the workers, from now on.
    pub fn disable(&mut self, fanout: &Fanout) {
        // Fails only if it was not enabled.
        let _ = self.fanouts.remove(&fanout.number);
    }

    /// Frees a fanout that no flow names.
    pub fn destroy(&mut self, fanout: Fanout) {
        self.disable(&fanout);
        // Fails only if the thread has gone, and with it the need.
        let _ = self.installer.send((fanout.number, None));
    }

    /// Gives a flow to a fanout.
    pub fn set_flow(&mut self, flow: Flow, to: &Fanout, meter: Option<u32>) -> Result<(), Error> {
        Ok(self.routes.insert(flow.key(), [to.number, meter.unwrap_or(NO_METER)], 0)?)
    }

    /// Leaves a flow to the workers.
    pub fn remove_flow(&mut self, flow: Flow) {
        // Fails only if it was not there.
        let _ = self.routes.remove(&flow.key());
    }

    /// The datagrams that the program has counted in a meter.
    pub fn meter(&self, meter: u32) -> u64 {
        self.meters.long_words().get(meter as usize).map_or(0, |count| count.load(Relaxed))
    }
}
