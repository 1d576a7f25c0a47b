//! Devices that pith makes for the kernel to see. Each is a tap, and so goes with its descriptor,
//! however the process ends.
#![allow(unsafe_code)]

use std::fs::{File, OpenOptions};
use std::io;
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;

use ipnet::Ipv4Net;
use nix::errno::Errno;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

use super::device::{Argument, request};

#[derive(Debug)]
pub struct Tap {
    pub file: Arc<File>,
    pub name: String,
}

impl Tap {
    /// Makes a device that is down. The kernel replaces `%d` in its name with a number.
    pub fn create(name: &str) -> io::Result<Self> {
        let mut options = OpenOptions::new();
        let file =
            options.read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun")?;
        let ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_TUN_EXCL) as i16;
        // SAFETY: the request takes flags.
        let made =
            unsafe { request(file.as_fd(), name, libc::TUNSETIFF, Argument { ifru_flags })? };
        let name = made.ifr_name.iter().map(|byte| *byte as u8).take_while(|byte| *byte != 0);
        Ok(Self {
            file: Arc::new(file),
            name: String::from_utf8_lossy(&Vec::from_iter(name)).into(),
        })
    }

    pub fn set_up(&self) -> io::Result<()> {
        let ifru_flags = (libc::IFF_UP | libc::IFF_MULTICAST) as i16;
        self.set(libc::SIOCSIFFLAGS, Argument { ifru_flags })
    }

    pub fn set_queue_length(&self, frames: i32) -> io::Result<()> {
        self.set(libc::SIOCSIFTXQLEN, Argument { ifru_metric: frames })
    }

    pub fn set_mtu(&self, mtu: u32) -> io::Result<()> {
        self.set(libc::SIOCSIFMTU, Argument { ifru_mtu: mtu as i32 })
    }

    pub fn set_mac(&self, mac: [u8; 6]) -> io::Result<()> {
        self.set(libc::SIOCSIFHWADDR, Argument { ifru_hwaddr: address(libc::ARPHRD_ETHER, &mac) })
    }

    pub fn set_address(&self, own: Ipv4Net) -> io::Result<()> {
        let inet = |ip: Ipv4Addr| {
            let [a, b, c, d] = ip.octets();
            Argument { ifru_addr: address(libc::AF_INET as u16, &[0, 0, a, b, c, d]) }
        };
        self.set(libc::SIOCSIFADDR, inet(own.addr()))?;
        self.set(libc::SIOCSIFNETMASK, inet(own.netmask()))
    }

    pub fn set_carrier(&self, on: bool) -> io::Result<()> {
        let on = libc::c_int::from(on);
        // SAFETY: the request reads one integer.
        let done = unsafe { libc::ioctl(self.file.as_raw_fd(), libc::TUNSETCARRIER, &on) };
        Ok(Errno::result(done).map(drop)?)
    }

    fn set(&self, command: libc::c_ulong, value: Argument) -> io::Result<()> {
        let inet: OwnedFd =
            socket(AddressFamily::Inet, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?;
        // SAFETY: none of this module's requests takes a pointer.
        unsafe { request(inet.as_fd(), &self.name, command, value)? };
        Ok(())
    }
}

fn address(sa_family: u16, bytes: &[u8]) -> libc::sockaddr {
    let sa_data = std::array::from_fn(|at| bytes.get(at).map_or(0, |byte| *byte as _));
    libc::sockaddr { sa_family, sa_data }
}
