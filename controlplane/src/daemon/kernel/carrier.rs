//! Notices a loss of carrier before the kernel announces it.
//!
//! The kernel's link watcher sends most such notices at most once a second. But a driver counts
//! the loss at once, and sysfs gives that count without taking the lock that every other question
//! about a device waits for. A read costs about a microsecond.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use super::message::Link;

/// The time between looks, with few devices.
const PERIOD: Duration = Duration::from_millis(20);
/// With many, the looks are spread so as to take no more than about 0.5% of a CPU.
const PERIOD_PER_DEVICE: Duration = Duration::from_micros(250);

/// What one look at a device found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    /// It has lost carrier since the kernel last described it.
    Lost,
    /// sysfs does not show it, as after `unshare --net` without a new mount: ask by netlink.
    Unknown,
}

/// The devices that are watched, by index.
#[derive(Debug, Default)]
pub struct Carriers(BTreeMap<u32, Option<File>>);

impl Carriers {
    /// Watches these devices and no others.
    pub fn watch<'a>(&mut self, links: impl Iterator<Item = (u32, &'a Link)>) {
        let mut old = std::mem::take(&mut self.0);
        let mut counter =
            |ifindex, link| old.remove(&ifindex).flatten().or_else(|| open(ifindex, link));
        self.0 = links.map(|(ifindex, link)| (ifindex, counter(ifindex, link))).collect();
    }

    /// The time until the next look, if there is anything to look at.
    pub fn period(&self) -> Option<Duration> {
        (!self.0.is_empty()).then(|| PERIOD.max(PERIOD_PER_DEVICE * self.0.len() as u32))
    }

    /// Compares each device's count with the one that `known` gives.
    pub fn look(&self, known: impl Fn(u32) -> Option<u32>) -> Vec<(u32, Finding)> {
        let finding = |(ifindex, file): (&u32, &Option<File>)| match file.as_ref().and_then(read) {
            Some(losses) => (losses > known(*ifindex)?).then_some((*ifindex, Finding::Lost)),
            None => Some((*ifindex, Finding::Unknown)),
        };
        self.0.iter().filter_map(finding).collect()
    }
}

fn open(ifindex: u32, link: &Link) -> Option<File> {
    let device = Path::new("/sys/class/net").join(&link.name);
    let says = |file, value: String| {
        fs::read_to_string(device.join(file)).is_ok_and(|text| text.trim() == value)
    };
    let is_ours = says("ifindex", ifindex.to_string()) && says("address", link.mac.to_string());
    File::open(device.join("carrier_down_count")).ok().filter(|_| is_ours)
}

fn read(file: &File) -> Option<u32> {
    let mut text = [0; 16];
    let length = file.read_at(&mut text, 0).ok()?;
    str::from_utf8(&text[..length]).ok()?.trim().parse().ok()
}
