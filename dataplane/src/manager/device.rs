//! Asking the kernel about network devices, and holding them in all-multicast mode.
#![allow(unsafe_code)]

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::{fs, io};

use nix::errno::Errno;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

const ETHTOOL_GFLAGS: u32 = 0x25;
const ETHTOOL_GCHANNELS: u32 = 0x3c;
const ETH_FLAG_RXVLAN: u32 = 1 << 8;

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

/// A packet socket that receives nothing. The kernel undoes what was asked through it when it
/// closes, however the process ends.
#[derive(Debug)]
pub struct Devices(OwnedFd);

impl Devices {
    pub fn new() -> io::Result<Self> {
        Ok(Self(socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)?))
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
        let (rx_queues, tx_queues) = match self.ethtool(name, ETHTOOL_GCHANNELS) {
            Ok([.., rx, tx, _, combined]) => (rx + combined, tx + combined),
            Err(_) => (queues_in_sysfs(name, "rx-"), queues_in_sysfs(name, "tx-")),
        };
        let flags = ask(libc::SIOCGIFFLAGS)?;
        // SAFETY: likewise.
        let running = i32::from(unsafe { flags.ifru_flags }) & libc::IFF_RUNNING != 0;
        let (rx_queues, tx_queues) = (rx_queues.max(1), tx_queues.max(1));
        Ok(Device { ifindex, mac, mtu, rx_queues, tx_queues, running })
    }

    /// Whether a NIC takes VLAN tags off before XDP sees the frame.
    pub fn strips_vlan_tags(&self, name: &str) -> bool {
        let is_hardware = fs::exists(format!("/sys/class/net/{name}/device")).unwrap_or(false);
        is_hardware && self.offloads_vlan_tags(name)
    }

    /// Whether any device may receive a tag beside its frame. On a veth, that is up to the peer.
    pub fn offloads_vlan_tags(&self, name: &str) -> bool {
        let flags = self.ethtool(name, ETHTOOL_GFLAGS);
        flags.is_ok_and(|[_, flags, ..]| flags & ETH_FLAG_RXVLAN != 0)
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

    /// Runs a command whose structure is at most nine words, of which it is the first.
    fn ethtool(&self, name: &str, command: u32) -> nix::Result<[u32; 9]> {
        let mut words = [command, 0, 0, 0, 0, 0, 0, 0, 0];
        self.ioctl(name, libc::SIOCETHTOOL, Some(&mut words))?;
        Ok(words)
    }

    fn ioctl(
        &self,
        name: &str,
        command: libc::c_ulong,
        data: Option<&mut [u32; 9]>,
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

/// For a driver that does not report its channels.
fn queues_in_sysfs(name: &str, kind: &str) -> u32 {
    let queues = fs::read_dir(format!("/sys/class/net/{name}/queues")).into_iter().flatten();
    queues.flatten().filter(|queue| queue.file_name().to_string_lossy().starts_with(kind)).count()
        as u32
}
