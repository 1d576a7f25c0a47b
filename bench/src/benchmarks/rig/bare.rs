//! The least that an AF_XDP replicator can do: no lookup, no rewrite and no copy.
//!
//! Each frame received goes onto every transmit ring, and is refilled once all have sent it. The
//! loop never sleeps.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use anyhow::Result;
use nix::unistd::Pid;
use pith_dataplane::WorkerSettings;
use pith_dataplane::frames::Frame;
use pith_dataplane::rings::Rings;
use pith_dataplane::rings::xsk::{Socket, Umem};

use crate::benchmarks::pin;
use crate::lab::wait_for;
use crate::xdp::Program;

const BATCH: usize = 64;

/// The loop's thread, which stops when this is dropped.
pub(super) struct BareLoop {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
    _programs: [Program; 2],
}

impl BareLoop {
    /// Starts it in the calling thread's namespace, and pins the calling thread too.
    pub(super) fn start(ingress: &str, outputs: &[&str], cpu: usize, ring: u32) -> Result<Self> {
        let settings = WorkerSettings { rx_ring: ring, tx_ring: ring, ..WorkerSettings::new(cpu) };
        let pass = Program::pass(outputs)?;
        // The kernel frees a queue only some time after its last socket was closed.
        let (mut input, outputs, frames) = wait_for("the queues to be free", || {
            let (mut umem, memory) = Umem::new(&settings, ring)?;
            let input = umem.open(ingress, 0)?;
            let outputs: Result<Vec<_>, _> =
                outputs.iter().map(|name| umem.open(name, 0)).collect();
            Ok(Some((input, outputs?, memory.all().collect::<Vec<_>>())))
        })?;
        input.fill(&frames);
        let redirect = Program::to_socket(ingress, input.handle().as_fd())?;
        pin(Pid::from_raw(0), cpu)?;
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = Arc::clone(&stop);
        let thread = std::thread::spawn(move || replicate(input, outputs, frames.len(), &stopped));
        Ok(Self { stop, thread: Some(thread), _programs: [redirect, pass] })
    }
}

impl Drop for BareLoop {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn replicate(mut input: Socket, mut outputs: Vec<Socket>, frames: usize, stop: &AtomicBool) {
    // For each frame, the transmit rings that still have it. Each has room for all the frames.
    let mut holders = vec![0; frames];
    let (mut batch, mut spent) = ([Frame::default(); BATCH], Vec::with_capacity(frames));
    let mut in_flight = 0;
    while !stop.load(Ordering::Relaxed) {
        let count = input.receive(&mut batch);
        if count + in_flight == 0 {
            continue;
        }
        in_flight += count;
        batch[..count].iter().for_each(|frame| holders[frame.index as usize] = outputs.len());
        for output in &mut outputs {
            output.transmit(&batch[..count]);
            output.kick();
        }
        for output in &mut outputs {
            let count = output.complete(&mut batch);
            for frame in &batch[..count] {
                holders[frame.index as usize] -= 1;
                if holders[frame.index as usize] == 0 {
                    spent.push(*frame);
                }
            }
        }
        in_flight -= input.fill(&spent);
        spent.clear();
    }
}
