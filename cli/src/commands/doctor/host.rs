//! The checks of the machine as a whole.

use super::Severity::{Advice, Error, Warning};
use super::survey::{File, Survey};
use super::{Faults, Findings};
use crate::terminal::{count, series};

/// From here on, sockets on different devices can share their frames.
const OLDEST_KERNEL: (u32, u32) = (5, 10);
const OLDEST_TESTED: (u32, u32) = (6, 1);
const NEWER_KERNEL: &str = "apt install -t bookworm-backports linux-image-amd64  # on Debian 12";

pub fn check(survey: &Survey, findings: &mut Findings) {
    findings.check("configuration", None, |faults| configuration(survey, faults));
    findings.check("kernel", None, |faults| kernel(survey, faults));
    findings.check("privileges", None, |faults| privileges(survey, faults));
    findings.check("locked-memory", None, |faults| memory(survey, faults));
    findings.check("cpus", None, |faults| cpus(survey, faults));
}

fn configuration(survey: &Survey, faults: &mut Faults) -> String {
    let (path, file) = (survey.path.display(), survey.file_word());
    match &survey.file {
        File::Valid => {}
        File::Absent => {
            let usable = survey.ports.iter().filter(|port| port.device.is_ok());
            let words = usable.map(|port| port.word()).reduce(|all, next| format!("{all} {next}"));
            let fix = format!("pith init -c {file} {}", words.as_deref().unwrap_or("IFACE"));
            faults.add(Advice, format!("there is no {path}, so the defaults are assumed"), fix);
        }
        File::Refused(why) => faults.add(Error, why, survey.edit("then: pith check")),
    }
    let state = match (survey.is_running, survey.is_private) {
        (true, _) => "its router is running",
        (_, true) => "only root can tell whether its router is running",
        _ => "its router is not running",
    };
    format!("{path} is valid, and {state}")
}

fn kernel(survey: &Survey, faults: &mut Faults) -> String {
    let (kernel, settings) = (&survey.kernel, &survey.settings);
    let linux = format!("Linux {}", kernel.release);
    let mut lacks = |severity, what: &str| {
        faults.add(severity, format!("{linux} {what}"), NEWER_KERNEL);
    };
    if kernel.version < OLDEST_KERNEL {
        lacks(Error, "is too old: the workers need 5.10");
    } else if kernel.version < OLDEST_TESTED {
        lacks(Warning, "is older than 6.1, the oldest on which pith is tested");
    }
    if kernel.af_xdp == Some(false) {
        lacks(Error, "was built without AF_XDP (CONFIG_XDP_SOCKETS)");
    }
    if settings.offload && !kernel.offload {
        lacks(Warning, "cannot offload, which needs 6.3");
    }
    if !kernel.hooks && !settings.vlans.is_empty() {
        lacks(Warning, "needs a device of its own for each VLAN: those that pith makes need 6.6");
    } else if !kernel.hooks {
        lacks(Advice, "keeps programs on the router itself from routed groups: they need 6.6");
    } else if !kernel.tun {
        let problem = "there is no /dev/net/tun, which VLANs and programs on the router need";
        faults.add(
            if settings.vlans.is_empty() { Advice } else { Warning },
            problem,
            "modprobe tun",
        );
    }
    linux
}

fn privileges(survey: &Survey, faults: &mut Faults) -> String {
    if survey.is_running {
        return "the running router has what it needs".into();
    }
    if !survey.missing_capabilities.is_empty() {
        let missing = series(&survey.missing_capabilities);
        let problem = format!("this user cannot run the router, for want of {missing}");
        faults.add(Warning, problem, format!("sudo pith run -c {}", survey.file_word()));
    }
    "this user has every capability that the router needs".into()
}

fn memory(survey: &Survey, faults: &mut Faults) -> String {
    let (memory, (reserved, free)) = (&survey.memory, survey.huge_pages);
    let mib = |bytes: u64| format!("{} MiB", bytes.div_ceil(1 << 20));
    let needed = mib(memory.needed);
    if survey.is_running {
        return format!("the running router has the {needed} that it needs");
    }
    if let Some(allowed) = memory.allowed.filter(|allowed| *allowed < memory.wanted) {
        let fix = format!("prlimit --memlock={} --pid {}", memory.wanted, nix::unistd::getppid());
        let (wanted, allowed_kib) = (mib(memory.wanted), allowed >> 10);
        let (severity, need) = match allowed < memory.needed {
            // Such a user has been told to become root, who has no limit.
            true if !survey.missing_capabilities.is_empty() => (Warning, needed.clone()),
            true => (Error, needed.clone()),
            false => (Advice, format!("{wanted} to have room for ports that a reload adds")),
        };
        let problem = format!("the workers need {need}, and this user may lock {allowed_kib} KiB");
        faults.add(severity, problem, fix);
    }
    if memory.huge_pages > free {
        let pages = count(memory.huge_pages, "huge page");
        let fix = format!("sysctl vm.nr_hugepages={}", reserved + memory.huge_pages - free);
        // A router that this user cannot see may hold them already.
        let severity = if survey.is_private { Warning } else { Error };
        faults.add(severity, format!("the workers need {pages}, and {free} are free"), fix);
    }
    format!("the workers need {needed}, of {}", memory.allowed.map_or("no limit".into(), mib))
}

fn cpus(survey: &Survey, faults: &mut Faults) -> String {
    let workers = &survey.settings.workers;
    for (index, worker) in workers.iter().enumerate() {
        let id = worker.cpu;
        let Some(cpu) = survey.cpu(id) else {
            let usable = series(survey.cpus.iter().map(|cpu| cpu.id));
            let problem = format!("a worker is on CPU {id}, which is absent or not allowed here");
            faults.add(Error, problem, survey.retune(&format!("choose among CPUs {usable}")));
            continue;
        };
        let mut earlier = workers[..index].iter().filter_map(|other| survey.cpu(other.cpu));
        if let Some(sibling) = earlier.find(|other| other.core == cpu.core) {
            let problem = format!("the workers on CPUs {} and {id} share one core", sibling.id);
            faults.add(Advice, problem, survey.retune("give each worker a physical core"));
        }
    }
    let has_irqs = survey.ports.iter().any(|port| !port.irqs.is_empty());
    if survey.balances_irqs && survey.is_tuned && has_irqs {
        let problem = "irqbalance moves the NICs' interrupts, also onto the workers' CPUs";
        faults.add(Advice, problem, "systemctl disable --now irqbalance");
    }
    let places = series(workers.iter().map(|worker| worker.cpu));
    format!("{} on CPU {places}", count(workers.len() as u64, "worker"))
}
