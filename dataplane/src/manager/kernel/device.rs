//! Asking the kernel about network devices, and holding them in all-multicast mode.
#![allow(unsafe_code)]

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::{fs, io};

use nix::errno::Errno;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

const ETHTOOL_GDRVINFO: u32 = 0x03;
const ETHTOOL_GRINGPARAM: u32 = 0x10;
const ETHTOOL_GFLAGS: u32 = 0x25;
const ETHTOOL_GCHANNELS: u32 = 0x3c;
const ETH_FLAG_RXVLAN: u32 = 1 << 8;
const ETH_FLAG_LRO: u32 = 1 << 15;

/// Room for the answer to any of these commands. The driver's description is the longest.
type Answer = [u32; 49];

/// An Ethernet device at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Device {
    pub ifindex: u32,
    pub mac: [u8; 6],
    pub mtu: u32,
    pub rx_queues: u32,
    pub tx_queues: u32,
    /// Whether it is up and has carrier.
    pub running: bool,
}

/// A device's queues, as `ethtool -l` shows them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Channels {
    /// Those in use that only receive.
    pub rx: u32,
    /// Those in use that only send.
    pub tx: u32,
    /// Those in use that do both.
    pub combined: u32,
    /// The most that can only receive.
    pub max_rx: u32,
    /// The most that can only send.
    pub max_tx: u32,
    /// The most that can do both.
    pub max_combined: u32,
}

/// A socket that receives nothing. The kernel undoes what was asked through it when it closes,
/// however the process ends.
#[derive(Debug)]
pub struct Devices(OwnedFd);

impl Devices {
    pub fn new() -> io::Result<Self> {
        Ok(Self(socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)?))
    }

    /// One that needs no privilege, and can hold no device in all-multicast mode.
    pub fn unprivileged() -> io::Result<Self> {
        Ok(Self(socket(AddressFamily::Inet, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?))
    }

    /// Describes a device, or says why it cannot be a port.
    pub fn find(&self, name: &str) -> Result<Device, String> {
        let ask = |request| match self.ioctl(name, request, None) {
            Err(Errno::ENODEV) => Err("waiting for the device to appear".to_owned()),
            answer => answer.map_err(|error| format!("cannot ask about the device: {error}")),
        };
        let (index, mtu) = (ask(libc::SIOCGIFINDEX)?, ask(libc::SIOCGIFMTU)?);
        let address = ask(libc::SIOCGIFHWADDR)?;
        // SAFETY: each request has filled in the member that is read from its answer.
        let (ifindex, mtu, address) =
            unsafe { (index.ifru_ifindex as u32, mtu.ifru_mtu as u32, address.ifru_hwaddr) };
        if address.sa_family != libc::ARPHRD_ETHER {
            return Err("not an Ethernet device".into());
        }
        let mac = std::array::from_fn(|at| address.sa_data[at] as u8);
        let (rx_queues, tx_queues) = match self.channels(name) {
            Some(Channels { rx, tx, combined, .. }) => (rx + combined, tx + combined),
            None => (queues_in_sysfs(name, "rx-"), queues_in_sysfs(name, "tx-")),
        };
        let flags = ask(libc::SIOCGIFFLAGS)?;
        // SAFETY: likewise.
        let running = i32::from(unsafe { flags.ifru_flags }) & libc::IFF_RUNNING != 0;
        let (rx_queues, tx_queues) = (rx_queues.max(1), tx_queues.max(1));
        Ok(Device { ifindex, mac, mtu, rx_queues, tx_queues, running })
    }

    pub fn channels(&self, name: &str) -> Option<Channels> {
        let [_, max_rx, max_tx, _, max_combined, rx, tx, _, combined, ..] =
            self.ethtool(name, ETHTOOL_GCHANNELS)?;
        Some(Channels { rx, tx, combined, max_rx, max_tx, max_combined })
    }

    pub fn driver(&self, name: &str) -> Option<String> {
        let answer = self.ethtool(name, ETHTOOL_GDRVINFO)?;
        let bytes = answer[1..9].iter().flat_map(|word| word.to_ne_bytes());
        String::from_utf8(bytes.take_while(|byte| *byte != 0).collect()).ok()
    }

    /// The buffers that the NIC holds ready for each of its queues.
    pub fn rx_ring(&self, name: &str) -> Option<u32> {
        self.ethtool(name, ETHTOOL_GRINGPARAM).map(|[_, _, _, _, _, pending, ..]| pending)
    }

    /// Whether a NIC takes VLAN tags off before XDP sees the frame.
    pub fn strips_vlan_tags(&self, name: &str) -> bool {
        is_hardware(name) && self.offloads_vlan_tags(name)
    }

    /// Whether any device may receive a tag beside its frame. On a veth, that is up to the peer.
    pub fn offloads_vlan_tags(&self, name: &str) -> bool {
        self.has_flag(name, ETH_FLAG_RXVLAN)
    }

    /// Whether it merges what it receives, which most drivers cannot do under XDP.
    pub fn has_lro(&self, name: &str) -> bool {
        self.has_flag(name, ETH_FLAG_LRO)
    }

    fn has_flag(&self, name: &str, flag: u32) -> bool {
        self.ethtool(name, ETHTOOL_GFLAGS).is_some_and(|[_, flags, ..]| flags & flag != 0)
    }

    /// Has a device take every multicast frame, or withdraws that request.
    pub fn set_all_multicast(&self, ifindex: u32, held: bool) -> nix::Result<()> {
        let request = libc::packet_mreq {
            mr_ifindex: ifindex as libc::c_int,
            mr_type: libc::PACKET_MR_ALLMULTI as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        let name = if held { libc::PACKET_ADD_MEMBERSHIP } else { libc::PACKET_DROP_MEMBERSHIP };
        let (place, length) = ((&raw const request).cast(), size_of_val(&request) as u32);
        // SAFETY: the kernel reads `length` bytes of `request`.
        let done =
            unsafe { libc::setsockopt(self.0.as_raw_fd(), libc::SOL_PACKET, name, place, length) };
        Errno::result(done).map(drop)
    }

    /// Runs a command that only reads, if the driver knows it.
    fn ethtool(&self, name: &str, command: u32) -> Option<Answer> {
        let mut words = std::array::from_fn(|at| if at == 0 { command } else { 0 });
        self.ioctl(name, libc::SIOCETHTOOL, Some(&mut words)).ok()?;
        Some(words)
    }

    fn ioctl(
        &self,
        name: &str,
        command: libc::c_ulong,
        data: Option<&mut Answer>,
    ) -> nix::Result<Argument> {
        let ifru_data = data.map_or(std::ptr::null_mut(), |data| data.as_mut_ptr().cast());
        // SAFETY: this module's requests write only to their argument and to `data`.
        Ok(unsafe { request(self.0.as_fd(), name, command, Argument { ifru_data })? }.ifr_ifru)
    }
}

/// What a request about a device takes or gives.
pub type Argument = libc::__c_anonymous_ifr_ifru;

/// Makes a request about the device of this name, and returns the answer.
///
/// # Safety
///
/// If the request takes a pointer, `argument` must hold one to what it reads and writes.
pub unsafe fn request(
    fd: BorrowedFd,
    name: &str,
    command: libc::c_ulong,
    argument: Argument,
) -> nix::Result<libc::ifreq> {
    let mut request = libc::ifreq { ifr_name: [0; libc::IFNAMSIZ], ifr_ifru: argument };
    if name.len() >= request.ifr_name.len() {
        return Err(Errno::ENAMETOOLONG);
    }
    request.ifr_name.iter_mut().zip(name.bytes()).for_each(|(to, from)| *to = from as _);
    // SAFETY: the kernel touches only `request`, and what the caller vouches for.
    Errno::result(unsafe { libc::ioctl(fd.as_raw_fd(), command as _, &mut request) })?;
    Ok(request)
}

/// Whether a device is on a bus.
pub fn is_hardware(name: &str) -> bool {
    fs::exists(format!("/sys/class/net/{name}/device")).unwrap_or(false)
}

/// For a driver that does not report its channels.
fn queues_in_sysfs(name: &str, kind: &str) -> u32 {
    let queues = fs::read_dir(format!("/sys/class/net/{name}/queues")).into_iter().flatten();
    queues.flatten().filter(|queue| queue.file_name().to_string_lossy().starts_with(kind)).count()
        as u32
}
