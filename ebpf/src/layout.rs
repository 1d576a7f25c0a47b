//! The twins of the XDP program's structures and constants. `aya` checks their sizes.
#![allow(unsafe_code)]

use aya::Pod;

/// The queues of one device that can have a socket.
pub const MAX_QUEUES: u32 = 256;
pub const MAX_PORTS: usize = 1024;
pub const MAX_FANOUTS: usize = 4096;
pub const DETOUR_BITS: u32 = 6;
pub const NO_METER: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Port {
    pub id: u16,
    pub mac: [u8; 6],
    pub present: u8,
    pub pim: u8,
    pub registers: u8,
    pub medium: u8,
    pub trunk: u32,
    pub tag: u32,
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Fanout {
    pub accept: [u64; MAX_PORTS / 64],
    pub mtu: u64,
}

/// What the XDP program has counted for one port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Tally {
    /// Datagrams that it replicated.
    pub offloaded: u64,
    /// Their bytes.
    pub rx_bytes: u64,
    /// Copies that it sent by the port.
    pub tx_packets: u64,
    /// Their bytes.
    pub tx_bytes: u64,
    /// Those copies that the driver refused.
    pub tx_refused: u64,
    /// UDP checksums that it completed.
    pub checksums_completed: u64,
    /// Frames left to the kernel because their queue had no socket.
    pub no_socket: u64,
    /// Datagrams dropped because the worker was behind.
    pub rx_ring_full: u64,
    /// Datagrams dropped because the socket's frames were too small.
    pub frame_too_long: u64,
    /// Control frames left to the kernel because the socket could not take them.
    pub control_to_kernel: u64,
    /// Later fragments of tunnel packets left to the kernel.
    pub fragments_to_kernel: u64,
    /// VXLAN dropped because no peer of the subnet sent it.
    pub not_a_peer: u64,
}

// SAFETY: only integers, with no padding.
unsafe impl Pod for Port {}
// SAFETY: likewise.
unsafe impl Pod for Fanout {}
// SAFETY: likewise.
unsafe impl Pod for Tally {}
