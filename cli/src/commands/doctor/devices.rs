//! The checks of one device: its link, driver, queues, offloads and MTU.

use pith_dataplane::ZeroCopy;
use pith_dataplane::probe::{self, Device};
use pith_ipc::description::SocketMode;

use super::Severity::{Advice, Error, Warning};
use super::survey::{Port, Survey};
use super::{Faults, Findings};
use crate::terminal::count;

pub fn check(survey: &Survey, port: &Port, findings: &mut Findings) {
    let name = Some(&*port.name);
    findings.check("link", name, |faults| link(survey, port, faults));
    let Ok(device) = &port.device else { return };
    findings.check("driver-mode", name, |faults| mode(survey, port, device, faults));
    findings.check("queues", name, |faults| queues(survey, port, device, faults));
    findings.check("offloads", name, |faults| offloads(port, device, faults));
    findings.check("mtu", name, |faults| {
        port.mtu_problem.iter().for_each(|it| faults.add(Warning, &it.problem, &it.remedy));
        format!("{} fits the workers' frames", device.mtu)
    });
}

fn link(survey: &Survey, port: &Port, faults: &mut Faults) -> String {
    let word = port.word();
    match &port.device {
        Err(why) if port.exists => faults.add(Error, why, survey.edit("name another device")),
        Err(_) => {
            let fix = survey.edit("mend its name, which `ip -brief link` lists");
            faults.add(Warning, "there is no such device, so the router waits for it", fix);
        }
        Ok(device) if !device.running => {
            faults.add(
                Warning,
                "it is down, or has no carrier",
                format!("ip link set dev {word} up"),
            );
        }
        Ok(_) => {}
    }
    if port.device.is_ok() && port.needs_address && port.address.is_none() {
        let problem = "it has no IPv4 address, so only static routes work on it";
        faults.add(Warning, problem, format!("ip address add ADDRESS/LENGTH dev {word}"));
    }
    port.address.map_or("up".into(), |address| format!("up, with {address}"))
}

fn mode(survey: &Survey, port: &Port, device: &Device, faults: &mut Faults) -> String {
    let (word, settings) = (port.word(), &survey.settings);
    let driver = device.driver.as_deref().unwrap_or("the driver");
    if let Some(program) = device.program.as_ref().filter(|program| !program.is_ours()) {
        let (id, hook) = (program.id, if program.generic { "xdpgeneric" } else { "xdp" });
        if let Some(name) = &program.name {
            let problem = format!("another owner's XDP program is attached: {name}, number {id}");
            faults.add(Error, problem, format!("ip link set dev {word} {hook} off"));
        } else if !survey.is_running {
            let problem =
                format!("XDP program {id} is attached, and only root can tell whose it is");
            faults.add(Warning, problem, format!("sudo pith doctor {word}"));
        }
    } else if let Some(problem) = port.problem.as_ref().filter(|_| device.running) {
        let fix = format!("dmesg | grep -F {word}  # the driver's own reason");
        faults.add(Error, format!("the router forwards nothing on it: {problem}"), fix);
    }
    let offered = device.xdp.as_ref().map(|xdp| match (xdp.zero_copy, xdp.native) {
        (true, _) => SocketMode::ZeroCopy,
        (false, true) => SocketMode::Copy,
        (false, false) => SocketMode::Generic,
    });
    let insists = settings.workers.iter().any(|worker| worker.zero_copy == ZeroCopy::On);
    let (verb, mode) = port.mode.map_or(("offers", offered), |mode| ("runs in", Some(mode)));
    let Some(mode) = mode else {
        return format!("{driver}; this kernel tells the mode only once the router runs");
    };
    let state = format!("{driver} {verb} {mode} mode");
    match mode {
        SocketMode::ZeroCopy => {}
        _ if insists => {
            let problem = format!("{state}, which `zero_copy = \"on\"` refuses");
            faults.add(Error, problem, survey.retune("set zero_copy = \"auto\""));
        }
        SocketMode::Generic if offered != Some(SocketMode::Generic) => {
            let queues = settings.workers.len();
            let fix =
                format!("ip link set dev {word} mtu 1500; ethtool -L {word} combined {queues}");
            faults.add(
                Warning,
                format!("{state}: it refused XDP, perhaps for its MTU or channels"),
                fix,
            );
        }
        SocketMode::Generic => {
            let fix = survey.edit("name a NIC whose driver has XDP, such as ice, i40e or mlx5");
            faults.add(Warning, format!("{state}, the slowest: it has no XDP of its own"), fix);
        }
        SocketMode::Copy if !settings.offload && survey.kernel.offload => {
            let problem = format!("{state}, in which the kernel replicates faster than a worker");
            faults.add(Advice, problem, survey.edit("set offload = true under [dataplane]"));
        }
        SocketMode::Copy => {}
    }
    state
}

fn queues(survey: &Survey, port: &Port, device: &Device, faults: &mut Faults) -> String {
    let workers = &survey.settings.workers;
    let claimed = workers.iter().flat_map(|worker| &worker.queues).max().map_or(0, |last| last + 1);
    let (has, wanted) = (device.rx_queues, claimed.max(workers.len() as u32));
    let state =
        format!("{} for {}", count(has.into(), "queue"), count(workers.len() as u64, "worker"));
    let resize = device.channels.as_ref().and_then(|channels| {
        let counts = match channels.max_combined {
            0 if wanted <= channels.max_rx.min(channels.max_tx) => {
                format!("rx {wanted} tx {wanted}")
            }
            most if wanted <= most => format!("combined {wanted}"),
            _ => return None,
        };
        Some(format!("ethtool -L {} {counts}", port.word()))
    });
    if has > probe::MAX_QUEUES {
        let problem = format!("{has} queues are more than the {} allowed", probe::MAX_QUEUES);
        let fix = format!("ethtool -L {} combined {wanted}", port.word());
        faults.add(Error, problem, resize.unwrap_or(fix));
    } else if has < wanted {
        let fix = resize.unwrap_or(survey.retune(&format!("use no queue above {}", has - 1)));
        faults.add(Advice, format!("{state}, so frames are handed from one to another"), fix);
    } else if let Some(fix) = resize.filter(|_| has > 4 * wanted) {
        faults.add(Advice, format!("{state}: each takes frames and polling, for no gain"), fix);
    }
    // In zero-copy mode the NIC's own ring is filled from the worker's frames.
    let frames = workers.iter().map(|worker| worker.rx_ring).min().unwrap_or(0);
    if let Some(ring) =
        device.rx_ring.filter(|it| *it > frames && device.xdp.is_some_and(|it| it.zero_copy))
    {
        let problem =
            format!("its ring of {ring} takes more than a worker's `rx_ring` of {frames}");
        faults.add(Advice, problem, format!("ethtool -G {} rx {}", port.word(), frames / 2));
    }
    state
}

fn offloads(port: &Port, device: &Device, faults: &mut Faults) -> String {
    let off = |feature| format!("ethtool -K {} {feature} off", port.word());
    if device.strips_vlan_tags {
        let problem = "the NIC strips VLAN tags, so tagged multicast looks untagged";
        faults.add(Warning, problem, off("rxvlan"));
    }
    if device.lro {
        faults.add(Warning, "LRO is on, with which most drivers refuse XDP", off("lro"));
    }
    "none is in the way".into()
}
