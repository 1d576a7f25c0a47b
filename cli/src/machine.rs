//! Where a machine's CPUs and interrupts lie, from `/sys` and `/proc`, for `doctor` and `init`.
//!
//! All of it can be read without root. What cannot be read counts as absent.

use std::collections::BTreeSet;
use std::fs;
use std::net::Ipv4Addr;
use std::path::Path;

use pith_dataplane::probe;

/// A CPU that this process may use.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cpu {
    pub id: usize,
    /// The lowest of the CPUs that share its physical core.
    pub core: usize,
    pub node: Option<u32>,
    /// Whether `isolcpus=` keeps other work off it.
    pub is_isolated: bool,
}

/// One of a NIC's interrupts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Irq {
    pub number: u32,
    /// Where it is delivered.
    pub cpus: BTreeSet<usize>,
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap_or_default().trim().into()
}

fn names_in(dir: impl AsRef<Path>) -> impl Iterator<Item = String> {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    entries.map(|entry| entry.file_name().to_string_lossy().into_owned())
}

/// Reads the kernel's `0-3,8`.
fn cpu_list(text: &str) -> BTreeSet<usize> {
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(first.parse::<usize>().ok()?..=last.parse().ok()?)
    };
    text.split(',').filter_map(range).flatten().collect()
}

/// The CPUs that this process may use, and the isolated ones, which it may ask for.
pub fn cpus() -> Vec<Cpu> {
    let isolated = cpu_list(&read("/sys/devices/system/cpu/isolated"));
    let describe = |&id: &usize| {
        let dir = Path::new("/sys/devices/system/cpu").join(format!("cpu{id}"));
        let siblings = cpu_list(&read(dir.join("topology/thread_siblings_list")));
        Cpu {
            id,
            core: siblings.first().copied().unwrap_or(id),
            node: names_in(&dir).find_map(|name| name.strip_prefix("node")?.parse().ok()),
            is_isolated: isolated.contains(&id),
        }
    };
    (&BTreeSet::from_iter(probe::cpus()) | &isolated).iter().map(describe).collect()
}

/// The 2 MiB pages that are reserved, and those of them that are free.
pub fn huge_pages() -> (u64, u64) {
    let dir = Path::new("/sys/kernel/mm/hugepages/hugepages-2048kB");
    let number = |file| read(dir.join(file)).parse().unwrap_or(0);
    (number("nr_hugepages"), number("free_hugepages"))
}

/// Whether `irqbalance` is running.
pub fn balances_irqs() -> bool {
    let is_process = |name: &String| name.parse::<u32>().is_ok();
    names_in("/proc")
        .filter(is_process)
        .any(|pid| read(format!("/proc/{pid}/comm")) == "irqbalance")
}

/// The network devices, in the order of their names.
pub fn devices() -> BTreeSet<String> {
    names_in("/sys/class/net").collect()
}

/// One of a device's numbers in `/sys/class/net`.
pub fn device_number(device: &str, file: &str) -> u64 {
    read(format!("/sys/class/net/{device}/{file}")).parse().unwrap_or(0)
}

/// The trunk, if a device is one of the kernel's VLANs.
pub fn trunk(device: &str) -> Option<String> {
    let dir = Path::new("/sys/class/net").join(device);
    read(dir.join("uevent")).lines().find(|line| *line == "DEVTYPE=vlan")?;
    names_in(dir).find_map(|name| Some(name.strip_prefix("lower_")?.into()))
}

/// A file of a NIC's, or of the PCI device above it, where a virtio NIC has them.
fn hardware_files(device: &str, file: &str) -> [String; 2] {
    ["", "../"].map(|up| format!("/sys/class/net/{device}/device/{up}{file}"))
}

/// A NIC's NUMA node. The kernel writes -1 for none.
pub fn node(device: &str) -> Option<u32> {
    hardware_files(device, "numa_node").iter().find_map(|file| read(file).parse().ok())
}

/// A NIC's interrupts that are in use.
pub fn irqs(device: &str) -> Vec<Irq> {
    let dirs = hardware_files(device, "msi_irqs");
    let numbers = dirs.iter().flat_map(names_in).filter_map(|name| name.parse().ok());
    let irq = |number: u32| {
        let lists = ["effective_affinity_list", "smp_affinity_list"].into_iter();
        let mut lists = lists.map(|file| cpu_list(&read(format!("/proc/irq/{number}/{file}"))));
        Some(Irq { number, cpus: lists.find(|cpus| !cpus.is_empty())? })
    };
    BTreeSet::from_iter(numbers).into_iter().filter_map(irq).collect()
}

/// A device's first IPv4 address.
pub fn address(device: &str) -> Option<Ipv4Addr> {
    let mut all = nix::ifaddrs::getifaddrs().ok()?.filter(|entry| entry.interface_name == device);
    all.find_map(|entry| Some(entry.address?.as_sockaddr_in()?.ip()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cpu_lists_have_ranges_and_may_be_empty() {
        assert_eq!(Vec::from_iter(cpu_list("0-2,8,10-11")), [0, 1, 2, 8, 10, 11]);
        assert!(cpu_list("").is_empty());
    }
}
