//! Loading the program, attaching it, and telling it about ports, sockets and addresses.

use std::collections::HashSet;
use std::net::Ipv4Addr;
use std::os::fd::BorrowedFd;

use aya::maps::{Array, HashMap, MapData, PerCpuArray, XskMap};
use aya::programs::xdp::XdpLink;
use aya::programs::{SchedClassifier, TestRun, TestRunOptions, Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};

use crate::layout::{DETOUR_BITS, MAX_QUEUES, Port, Tally};
use crate::mapped::Mapped;
use crate::{Capacity, Error, Gauge, Hook, Offload, program, take};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/steer.o"));
/// How the name begins by which the kernel knows the XDP program.
pub const PROGRAM: &str = "pith_steer";
/// The one for a kernel that refuses the first, because it knows no frames of several buffers.
const FLAT_PROGRAM: &str = "pith_steer_flat";

/// The name of anyone's program, if this thread has `CAP_SYS_ADMIN`.
pub fn program_name(id: u32) -> Option<String> {
    let mut all = aya::programs::loaded_programs().map_while(Result::ok);
    all.find(|program| program.id() == id)?.name_as_str().map(str::to_owned)
}

/// The program on one device. Dropping this takes it off.
#[derive(Debug)]
pub struct Attachment {
    _link: XdpLink,
    /// Why the driver would not run it, if the stack runs it instead.
    pub generic: Option<Error>,
}

/// What the program knows of a port.
#[derive(Clone, Copy, Debug)]
pub struct Role {
    /// Its number.
    pub id: u16,
    /// Its Ethernet address.
    pub mac: [u8; 6],
    /// Whether it speaks PIM.
    pub pim: bool,
    /// Whether any port does, so that unicast PIM is ours on this one too.
    pub registers: bool,
    /// What its device is.
    pub nature: Nature,
}

/// What a port's device is.
#[derive(Clone, Copy, Debug)]
pub enum Nature {
    /// One that runs the program.
    Wire,
    /// Likewise, but only tagged frames and VXLAN on it are ours.
    Helper,
    /// The kernel's vxlan device for a logical subnet.
    Subnet,
    /// The kernel's device for a VLAN.
    KernelVlan,
    /// A tap that stands for a VLAN: the trunk's interface index, and the tag.
    OwnVlan(u32, u16),
}

impl From<Role> for Port {
    fn from(Role { id, mac, pim, registers, nature }: Role) -> Self {
        let (medium, trunk, tag) = match nature {
            Nature::Wire => (0, 0, 0),
            Nature::Helper => (1, 0, 0),
            Nature::Subnet => (2, 0, 0),
            Nature::KernelVlan => (3, 0, 0),
            Nature::OwnVlan(trunk, tag) => (4, trunk, tag.into()),
        };
        let (pim, registers) = (pim.into(), registers.into());
        Self { id, mac, present: 1, pim, registers, medium, trunk, tag }
    }
}

/// What the program does with a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It is dropped.
    Drop,
    /// The kernel's stack gets it.
    Pass,
    /// A socket gets it, or with offload the outputs do.
    Redirect,
}

/// The loaded program and its maps.
pub struct Steering {
    pub(crate) object: Ebpf,
    /// The XDP program that is loaded.
    name: &'static str,
    pub(crate) vlans: HashMap<MapData, [u32; 2], u32>,
    pub(crate) peers: HashMap<MapData, [u32; 2], Port>,
    pub(crate) conduit: Array<MapData, u32>,
    low_ports: Array<MapData, Port>,
    high_ports: HashMap<MapData, u32, Port>,
    tallies: PerCpuArray<MapData, Tally>,
    sockets: XskMap<MapData>,
    gauges: Mapped,
    local_addresses: HashMap<MapData, [u8; 4], u8>,
}

impl Steering {
    /// Loads the program for `ports` ports. With `offload`, it can replicate too.
    pub fn load(ports: u32, offload: Option<Capacity>) -> Result<(Self, Option<Offload>), Error> {
        let (slots, enabled) = (ports * MAX_QUEUES, u8::from(offload.is_some()));
        let mut object = EbpfLoader::new()
            .override_global("offload", &enabled, true)
            .map_max_entries("high_ports", ports)
            .map_max_entries("vlans", ports)
            .map_max_entries("tallies", ports)
            .map_max_entries("sockets", slots)
            .map_max_entries("gauges", slots)
            .map_max_entries("routes", offload.map_or(1, |room| room.flows))
            .map_max_entries("meters", offload.map_or(1, |room| room.meters))
            .map_max_entries("detours", offload.map_or(1, |_| slots << DETOUR_BITS))
            .load(OBJECT)?;
        let mut load =
            |name| Ok::<_, Error>(program::<Xdp>(&mut object, name)?.load().map(|()| name)?);
        let name = load(PROGRAM).or_else(|_| load(FLAT_PROGRAM))?;
        for hook in Hook::ALL {
            // A kernel without them still forwards, and `hook` fails.
            let _ = program::<SchedClassifier>(&mut object, hook.name())?.load();
        }
        let offload = offload.map(|_| Offload::new(&mut object)).transpose()?;
        let steering = Self {
            low_ports: take(&mut object, "low_ports")?,
            high_ports: take(&mut object, "high_ports")?,
            tallies: take(&mut object, "tallies")?,
            sockets: take(&mut object, "sockets")?,
            gauges: Mapped::new(&object, "gauges")?,
            local_addresses: take(&mut object, "local_addresses")?,
            vlans: take(&mut object, "vlans")?,
            peers: take(&mut object, "peers")?,
            conduit: take(&mut object, "conduit")?,
            name,
            object,
        };
        Ok((steering, offload))
    }

    /// Attaches the program in the driver, or failing that in the stack. It never replaces another.
    pub fn attach(&mut self, ifindex: u32) -> Result<Attachment, Error> {
        let program = program::<Xdp>(&mut self.object, self.name)?;
        let mut attach = |mode| -> Result<XdpLink, Error> {
            let link = program.attach_to_if_index(ifindex, mode)?;
            Ok(program.take_link(link)?)
        };
        match attach(XdpMode::Driver) {
            Ok(link) => Ok(Attachment { _link: link, generic: None }),
            Err(error) if error.is_occupied() => Err(error),
            Err(error) => Ok(Attachment { _link: attach(XdpMode::Skb)?, generic: Some(error) }),
        }
    }

    /// Makes a device a port.
    pub fn set_port(&mut self, ifindex: u32, role: Role) -> Result<(), Error> {
        let port = Port::from(role);
        match ifindex < self.low_ports.len() {
            true => Ok(self.low_ports.set(ifindex, port, 0)?),
            false => Ok(self.high_ports.insert(ifindex, port, 0)?),
        }
    }

    /// Leaves all of a device's frames to the kernel.
    pub fn remove_port(&mut self, ifindex: u32) {
        // Each fails only if there was nothing to remove.
        let _ = self.low_ports.set(ifindex, Port::default(), 0);
        let _ = self.high_ports.remove(&ifindex);
    }

    /// Stops steering a queue to its socket.
    pub fn remove_socket(&mut self, (port, queue): (u16, u32)) {
        // Fails only if there was nothing to remove.
        let _ = self.sockets.unset(u32::from(port) * MAX_QUEUES + queue);
    }

    /// Steers a queue to a socket that holds `capacity` frames of up to `longest` bytes.
    pub fn set_socket(
        &mut self,
        (port, queue): (u16, u32),
        socket: BorrowedFd,
        capacity: u32,
        longest: u32,
    ) -> Result<Gauge, Error> {
        let slot = u32::from(port) * MAX_QUEUES + queue;
        self.sockets.set(slot, socket, 0)?;
        Ok(Gauge::open(self.gauges.clone(), slot as usize, capacity, longest))
    }

    /// Replaces the machine's addresses, with no moment at which one that stays is missing.
    pub fn set_local_addresses(&mut self, addresses: &[Ipv4Addr]) -> Result<(), Error> {
        let wanted: HashSet<_> = addresses.iter().map(Ipv4Addr::octets).collect();
        let held: HashSet<_> = self.local_addresses.keys().collect::<Result<_, _>>()?;
        held.difference(&wanted).try_for_each(|old| self.local_addresses.remove(old))?;
        wanted.difference(&held).try_for_each(|new| self.local_addresses.insert(new, 1, 0))?;
        Ok(())
    }

    /// What each CPU has counted for a port.
    pub fn tallies(&self, port: u16) -> Result<Vec<Tally>, Error> {
        Ok(self.tallies.get(&port.into(), 0)?.to_vec())
    }

    /// Runs the program on a frame as if it had come to the loopback device's queue 0, and returns
    /// the verdict and the frame. Maps change as they would, but the frame goes nowhere.
    pub fn rehearse(&mut self, frame: &[u8]) -> Result<(Verdict, Vec<u8>), Error> {
        let mut output = vec![0; frame.len()];
        let options = TestRunOptions {
            data_in: Some(frame),
            data_out: Some(&mut output),
            ..TestRunOptions::default()
        };
        let result = program::<Xdp>(&mut self.object, self.name)?.test_run(options)?;
        output.truncate(result.data_size_out as usize);
        let verdict = match result.return_value {
            2 => Verdict::Pass,
            4 => Verdict::Redirect,
            _ => Verdict::Drop,
        };
        Ok((verdict, output))
    }
}

impl Error {
    /// Whether the device already has an XDP program.
    pub fn is_occupied(&self) -> bool {
        let code = self.cause().and_then(std::io::Error::raw_os_error);
        matches!(code, Some(libc::EBUSY | libc::EEXIST))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_verifier_takes_the_program_for_older_kernels_too() {
        if !caps::has_cap(None, caps::CapSet::Effective, caps::Capability::CAP_BPF).unwrap() {
            assert!(std::env::var_os("CI").is_none(), "it needs root, and CI=true");
            return eprintln!("SKIPPED: it needs root");
        }
        let (mut steering, _) = Steering::load(1, None).unwrap();
        program::<Xdp>(&mut steering.object, FLAT_PROGRAM).unwrap().load().unwrap();
    }
}
