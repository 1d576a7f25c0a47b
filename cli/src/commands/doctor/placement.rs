//! The checks of where a device's work is done: its NUMA node and its interrupts.

use pith_dataplane::Poll;

use super::Severity::{Advice, Warning};
use super::survey::{Port, Survey};
use super::{Faults, Findings};
use crate::machine::Cpu;
use crate::terminal::{count, series, shell_word};

pub fn check(survey: &Survey, port: &Port, findings: &mut Findings) {
    findings.check("numa", Some(&port.name), |faults| numa(survey, port, faults));
    findings.check("irq", Some(&port.name), |faults| {
        napi(survey, port, faults);
        irqs(survey, port, faults)
    });
}

fn is_remote(cpu: &Cpu, port: &Port) -> bool {
    cpu.node.zip(port.node).is_some_and(|(ours, theirs)| ours != theirs)
}

fn numa(survey: &Survey, port: &Port, faults: &mut Faults) -> String {
    let Some(node) = port.node else { return "it belongs to no one node".into() };
    let workers = survey.settings.workers.iter().filter_map(|worker| survey.cpu(worker.cpu));
    let remote: Vec<_> = workers.filter(|cpu| is_remote(cpu, port)).map(|cpu| cpu.id).collect();
    let near = series(survey.cpus.iter().filter(|cpu| !is_remote(cpu, port)).map(|cpu| cpu.id));
    if !remote.is_empty() && !near.is_empty() {
        let problem =
            format!("it is on node {node}, and the worker on CPU {} is not", series(remote));
        faults.add(Advice, problem, survey.retune(&format!("choose among CPUs {near}")));
    }
    format!("node {node}")
}

fn napi(survey: &Survey, port: &Port, faults: &mut Faults) {
    let workers = &survey.settings.workers;
    let set = |file, value| {
        format!("echo {value} >{}", shell_word(&format!("/sys/class/net/{}/{file}", port.name)))
    };
    if !port.defers_irqs && workers.iter().any(|worker| worker.busy_poll) {
        let fix = [set("napi_defer_hard_irqs", 2), set("gro_flush_timeout", 200_000)].join("; ");
        faults.add(Advice, "`busy_poll` is on, but interrupts are not deferred for it", fix);
    }
    if port.has_napi_threads && workers.iter().any(|worker| worker.poll == Poll::Busy) {
        let problem = "its NAPI threads and a busy worker can starve each other";
        faults.add(Warning, problem, set("threaded", 0));
    }
}

fn irqs(survey: &Survey, port: &Port, faults: &mut Faults) -> String {
    let spins = |cpu: &Cpu| {
        let mut workers = survey.settings.workers.iter();
        workers.any(|it| it.cpu == cpu.id && it.poll == Poll::Busy && !it.busy_poll)
    };
    let is_bad = |cpu: &Cpu| is_remote(cpu, port) || spins(cpu);
    let mut better = survey.cpus.iter().filter(|cpu| !is_bad(cpu)).cycle();
    let misplaced = port
        .irqs
        .iter()
        .filter(|irq| irq.cpus.iter().all(|id| survey.cpu(*id).is_some_and(is_bad)));
    let (numbers, moves): (Vec<_>, Vec<_>) = (misplaced.zip(&mut better))
        .map(|(irq, cpu)| {
            (irq.number, format!("echo {} >/proc/irq/{}/smp_affinity_list", cpu.id, irq.number))
        })
        .unzip();
    if !moves.is_empty() {
        let problem = format!(
            "interrupt {} goes to another NUMA node, or to a worker that never sleeps",
            series(numbers)
        );
        faults.add(Advice, problem, moves.join("; "));
    }
    match port.irqs.len() as u64 {
        0 => "it has no interrupts of its own".into(),
        number => {
            let cpus = series(port.irqs.iter().flat_map(|irq| &irq.cpus));
            format!("{} on CPU {cpus}", count(number, "interrupt"))
        }
    }
}
