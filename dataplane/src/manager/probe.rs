//! What a data plane would find on this machine. Nothing here changes anything, or needs root.

use std::{fs, io};

pub use pith_ebpf::MAX_QUEUES;

pub use super::budget::Memory;
pub use super::kernel::device::Channels;
use super::kernel::device::{self, Devices};
pub use super::kernel::host::cpus;
pub use super::kernel::link::Program;
use super::kernel::netdev::Netdev;
pub use super::kernel::netdev::XdpFeatures;
use super::kernel::{host, link};
pub use super::mtu::Finding;
use super::{budget, mtu, roster};
use crate::Settings;
pub use crate::privileges::missing_capabilities;
use crate::rings::xsk;

/// An Ethernet device at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device {
    /// The kernel's index.
    pub ifindex: u32,
    /// The largest IP packet that it sends.
    pub mtu: u32,
    /// Whether it is up and has carrier.
    pub running: bool,
    /// The queues on which it receives. Each gets a socket.
    pub rx_queues: u32,
    /// Those on which it sends.
    pub tx_queues: u32,
    /// Its driver, as `ethtool -i` names it.
    pub driver: Option<String>,
    /// Whether it is on a bus, as a veth or a bridge is not.
    pub hardware: bool,
    /// Its queues and their maxima, if the driver tells.
    pub channels: Option<Channels>,
    /// The buffers that it holds ready for each queue, if the driver tells.
    pub rx_ring: Option<u32>,
    /// Whether it takes VLAN tags off before XDP sees the frame.
    pub strips_vlan_tags: bool,
    /// Whether large receive offload is on.
    pub lro: bool,
    /// What its driver can do, which a kernel before 6.3 does not tell.
    pub xdp: Option<XdpFeatures>,
    /// The XDP program on it.
    pub program: Option<Program>,
}

/// Describes a device, or says why it cannot be a port.
pub fn device(name: &str) -> Result<Device, String> {
    let devices = Devices::unprivileged().map_err(|error| format!("cannot ask: {error}"))?;
    let device::Device { ifindex, mtu, running, rx_queues, tx_queues, .. } = devices.find(name)?;
    Ok(Device {
        ifindex,
        mtu,
        running,
        rx_queues,
        tx_queues,
        driver: devices.driver(name),
        hardware: device::is_hardware(name),
        channels: devices.channels(name),
        rx_ring: devices.rx_ring(name),
        strips_vlan_tags: devices.strips_vlan_tags(name),
        lro: devices.has_lro(name),
        xdp: Netdev::new().ok().and_then(|netdev| netdev.features(ifindex)),
        program: link::program(name),
    })
}

/// What the running kernel has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Kernel {
    /// As `uname -r` prints it.
    pub release: String,
    /// The first two numbers of that.
    pub version: (u32, u32),
    /// Whether it has AF_XDP, if this thread may ask.
    pub af_xdp: Option<bool>,
    /// Whether it tells which devices take redirected frames, as offload needs.
    pub offload: bool,
    /// Whether it has the traffic-control links for programs on the router and VLANs of pith's own.
    pub hooks: bool,
    /// Whether AF_XDP carries jumbo frames.
    pub multi_buffer: bool,
    /// Whether there is a `/dev/net/tun`, which those that need the hooks need too.
    pub tun: bool,
}

/// Describes the running kernel. What only a privileged thread can try goes by its version.
pub fn kernel() -> Kernel {
    let (release, version) = host::release();
    let tried = xsk::has_multi_buffer();
    let forbidden = matches!(&tried, Err(it) if it.kind() == io::ErrorKind::PermissionDenied);
    Kernel {
        release,
        version,
        af_xdp: (!forbidden).then_some(tried.is_ok()),
        offload: Netdev::new().is_ok(),
        hooks: version >= (6, 6),
        multi_buffer: tried.unwrap_or(version >= (6, 6)),
        tun: fs::exists("/dev/net/tun").unwrap_or(false),
    }
}

/// The memory that a data plane with these settings would lock, given the devices as they are.
pub fn memory(settings: &Settings) -> Memory {
    let members = roster::members(settings, &[]);
    let queues = Devices::unprivileged().map_or(1, |it| budget::most_queues(&members, &it));
    budget::memory(&budget::budgets(settings, &members, queues))
}

/// What a device's MTU would cost: packets, or speed.
pub fn mtu_problem(name: &str, device: &Device, settings: &Settings) -> Option<Finding> {
    let workers = budget::workers(settings);
    mtu::too_long(name, device.mtu, &Vec::from_iter(&workers), kernel().multi_buffer)
        .or_else(|| mtu::too_long_for_driver(name, device.mtu, device.xdp?))
}
