//! `pith show workers`.

use pith_ipc::counters::{Counter, Counters};
use pith_ipc::description::{SocketMode, WorkerDescription};
use pith_ipc::session::Client;
use serde::Serialize;

use super::table::draw;
use crate::planes;

/// One worker, with its counters summed over the interfaces.
#[derive(Debug, Serialize)]
pub struct Worker {
    cpu: usize,
    tid: u32,
    poll: String,
    batch: u32,
    frames: u32,
    idle_frames: u32,
    rx_packets: u64,
    tx_packets: u64,
    drops: u64,
    sockets: Vec<Socket>,
}

#[derive(Debug, Serialize)]
struct Socket {
    interface: String,
    queue: u32,
    mode: SocketMode,
}

/// The workers of a data plane.
pub fn read(client: &Client) -> Vec<Worker> {
    let worker = |(worker, counters): (&WorkerDescription, &Counters)| {
        let sum = |counter| planes::worker_total(client, counters, counter);
        let sockets = worker.sockets.iter().filter_map(|socket| {
            let interface = planes::name(&client.description, socket.port)?.into();
            Some(Socket { interface, queue: socket.queue, mode: socket.mode })
        });
        Worker {
            cpu: worker.cpu,
            tid: worker.tid,
            poll: worker.poll.clone(),
            batch: worker.batch,
            frames: worker.frames,
            idle_frames: worker.idle_frames,
            rx_packets: sum(Counter::RxPackets),
            tx_packets: sum(Counter::TxPackets),
            drops: planes::drop_counters().map(sum).sum(),
            sockets: sockets.collect(),
        }
    };
    let counters = client.shared.region.worker_counters();
    client.description.workers.iter().zip(counters).map(worker).collect()
}

/// A table of the workers, and one of their sockets.
pub fn text(workers: &[Worker]) -> String {
    let rows = workers.iter().map(|it| {
        let counts = [it.batch, it.frames, it.idle_frames].map(u64::from);
        let counts = counts.into_iter().chain([it.rx_packets, it.tx_packets, it.drops]);
        let first = [it.cpu.to_string(), it.tid.to_string(), it.poll.clone()];
        first.into_iter().chain(counts.map(|count| count.to_string())).collect()
    });
    let sockets = workers.iter().flat_map(|worker| {
        worker.sockets.iter().map(|Socket { interface, queue, mode }| {
            vec![worker.cpu.to_string(), interface.clone(), queue.to_string(), mode.to_string()]
        })
    });
    let headings =
        ["CPU", "THREAD", "POLL", "BATCH", "FRAMES", "IDLE", "RX-PACKETS", "TX-PACKETS", "DROPS"];
    format!(
        "{}\n\n{}",
        draw(&headings, rows),
        draw(&["CPU", "INTERFACE", "QUEUE", "MODE"], sockets)
    )
}
