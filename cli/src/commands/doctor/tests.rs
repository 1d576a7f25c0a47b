//! The checks, on a machine that is described by hand: two nodes of two CPUs, and one good NIC.

use pith_dataplane::probe::{Channels, Device, Kernel, Memory, Program, XdpFeatures};
use pith_dataplane::{Poll, Settings, WorkerSettings};
use pith_ipc::description::SocketMode;

use super::Severity::{self, Advice, Error, Warning};
use super::examine;
use super::survey::{File, Port, Survey};
use crate::machine::{Cpu, Irq};

fn sound() -> Survey {
    let device = Device {
        ifindex: 2,
        mtu: 1500,
        running: true,
        rx_queues: 1,
        tx_queues: 1,
        driver: Some("ice".into()),
        hardware: true,
        channels: Some(Channels {
            rx: 0,
            tx: 0,
            combined: 1,
            max_rx: 0,
            max_tx: 0,
            max_combined: 64,
        }),
        rx_ring: Some(1024),
        strips_vlan_tags: false,
        lro: false,
        xdp: Some(XdpFeatures {
            native: true,
            redirect_target: true,
            zero_copy: true,
            multi_buffer: true,
            zero_copy_parts: 8,
        }),
        program: None,
    };
    let port = Port {
        name: "eth0".into(),
        device: Ok(device),
        exists: true,
        needs_address: true,
        address: Some([10, 0, 0, 1].into()),
        node: Some(0),
        mtu_problem: None,
        irqs: vec![Irq { number: 40, cpus: [0].into() }],
        defers_irqs: false,
        has_napi_threads: false,
        problem: None,
        mode: None,
    };
    let cpu = |id| Cpu { id, core: id, node: Some(id as u32 / 2), is_isolated: false };
    Survey {
        path: "r.toml".into(),
        file: File::Valid,
        settings: Settings { workers: vec![WorkerSettings::new(1)], ..Settings::default() },
        is_tuned: true,
        is_running: false,
        is_private: false,
        kernel: Kernel {
            release: "6.12.0".into(),
            version: (6, 12),
            af_xdp: Some(true),
            offload: true,
            hooks: true,
            multi_buffer: true,
            tun: true,
        },
        missing_capabilities: Vec::new(),
        memory: Memory { needed: 6 << 20, wanted: 9 << 20, allowed: None, huge_pages: 0 },
        huge_pages: (4, 1),
        cpus: (0..4).map(cpu).collect(),
        balances_irqs: false,
        ports: vec![port],
    }
}

fn nic(survey: &mut Survey) -> &mut Device {
    survey.ports[0].device.as_mut().unwrap()
}

/// Requires that a change makes one finding, with this fix.
#[track_caller]
fn expect(check: &str, severity: Severity, fix: &str, change: impl FnOnce(&mut Survey)) {
    let mut survey = sound();
    change(&mut survey);
    let mut findings = examine(&survey);
    findings.retain(|finding| finding.severity != Severity::Ok);
    let [finding] = &findings[..] else { panic!("{findings:#?}") };
    let has_fix = finding.fix.as_ref().is_some_and(|it| it.contains(fix));
    assert!((finding.check, finding.severity) == (check, severity) && has_fix, "{finding:?}");
}

#[test]
fn each_fault_of_the_machine_has_its_fix() {
    expect("configuration", Advice, "pith init -c r.toml eth0", |it| it.file = File::Absent);
    expect("kernel", Error, "linux-image", |it| it.kernel.version = (5, 4));
    expect("privileges", Warning, "sudo pith run", |it| {
        it.missing_capabilities.push("CAP_BPF".into())
    });
    expect("locked-memory", Error, "--memlock=9437184", |it| it.memory.allowed = Some(1 << 16));
    expect("locked-memory", Error, "vm.nr_hugepages=6", |it| it.memory.huge_pages = 3);
    expect("locked-memory", Warning, "vm.nr_hugepages=6", |it| {
        (it.memory.huge_pages, it.is_private) = (3, true)
    });
    expect("cpus", Error, "0, 1, 2 and 3", |it| it.settings.workers[0].cpu = 9);
    expect("cpus", Advice, "irqbalance", |it| it.balances_irqs = true);
}

#[test]
fn each_fault_of_a_nic_has_its_fix() {
    expect("link", Warning, "ip link set dev eth0 up", |it| nic(it).running = false);
    expect("driver-mode", Error, "ip link set dev eth0 xdp off", |it| {
        nic(it).program = Some(Program { id: 7, generic: false, name: Some("other".into()) });
    });
    expect("driver-mode", Warning, "mtu 1500", |it| it.ports[0].mode = Some(SocketMode::Generic));
    expect("driver-mode", Warning, "mtu 1500", |it| {
        (nic(it).xdp, it.ports[0].mode) = (None, Some(SocketMode::Generic))
    });
    expect("driver-mode", Advice, "offload = true", |it| it.ports[0].mode = Some(SocketMode::Copy));
    expect("queues", Advice, "ethtool -L eth0 combined 2", |it| {
        it.settings.workers.push(WorkerSettings::new(0))
    });
    expect("queues", Advice, "ethtool -L eth0 combined 1", |it| nic(it).rx_queues = 48);
    expect("queues", Advice, "ethtool -G eth0 rx 1024", |it| nic(it).rx_ring = Some(4096));
    expect("offloads", Warning, "ethtool -K eth0 rxvlan off", |it| nic(it).strips_vlan_tags = true);
    expect("offloads", Warning, "ethtool -K 'a;b' lro off", |it| {
        (nic(it).lro, it.ports[0].name) = (true, "a;b".into());
    });
}

#[test]
fn work_belongs_beside_the_nic_and_interrupts_off_a_spinning_worker() {
    expect("numa", Advice, "CPUs 0 and 1", |it| it.settings.workers[0].cpu = 3);
    expect("irq", Advice, "echo 0 >/proc/irq/40/", |it| it.ports[0].irqs[0].cpus = [2, 3].into());
    expect("irq", Advice, "echo 0 >/proc/irq/40/", |it| {
        (it.settings.workers[0].poll, it.ports[0].irqs[0].cpus) = (Poll::Busy, [1].into());
    });
    expect("irq", Advice, "napi_defer_hard_irqs", |it| it.settings.workers[0].busy_poll = true);
}
