//! A worker thread's loop: when it steps, spins and sleeps.

use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, TryRecvError};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use smallvec::SmallVec;

use super::Worker;
use crate::rings::Rings;
use crate::settings::Poll;

const TICK: Duration = Duration::from_millis(100);
/// The longest that an adaptive worker spins for its next frame: a few times the cost of a sleep.
const SPIN: Duration = Duration::from_micros(50);
/// The busy steps between two looks at the clock and at the manager's jobs.
const STEPS_PER_CHECK: u32 = 16;

/// Something that the manager wants done between two steps.
pub type Job<R> = Box<dyn FnOnce(&mut Worker<R>) + Send>;

/// Runs a worker, at first in this `mode`, until `jobs` has no sender.
pub fn serve<R: Rings>(worker: &mut Worker<R>, mode: Poll, jobs: &Receiver<Job<R>>) {
    worker.set_poll(mode);
    let mut last_frame = Instant::now();
    let (mut next_tick, mut round_began) = (last_frame, last_frame);
    // Whether the last frames came so soon after those before that spinning would have met them.
    let mut loaded = false;
    loop {
        let steps = (0..STEPS_PER_CHECK).take_while(|_| worker.step() > 0).count();
        let now = Instant::now();
        if steps > 0 {
            loaded = steps > 1 || now - last_frame < SPIN;
            last_frame = now;
            worker.busy += now - round_began;
        }
        round_began = now;
        match jobs.try_recv() {
            Ok(job) => job(worker),
            Err(TryRecvError::Empty) => {}
            Err(TryRecvError::Disconnected) => return,
        }
        if now >= next_tick {
            worker.tick();
            worker.mailbox.idle_frames.store(worker.idle_frames(), Relaxed);
            next_tick = now + TICK;
        }
        let quiet = now - last_frame;
        let spin = match worker.poll {
            Poll::Busy => true,
            Poll::Adaptive => loaded && quiet < SPIN,
            Poll::Sleep => false,
        };
        if spin || steps == STEPS_PER_CHECK as usize {
            std::hint::spin_loop();
        } else {
            // Nothing announces a finished transmission, so look again, ever less often.
            let limit = if worker.egress.is_sending() { quiet } else { TICK };
            sleep(worker, limit.min(next_tick - now));
            round_began = Instant::now();
        }
    }
}

/// Sleeps until a frame or a message comes, or for `limit` rounded up to a millisecond.
///
/// This is `poll` and not `epoll`, whose hooks stay on the sockets and cost every frame a call.
fn sleep<R: Rings>(worker: &Worker<R>, limit: Duration) {
    let (mailbox, ports) = (&worker.mailbox, &worker.egress.ports);
    let sockets = ports.iter().flat_map(|port| &port.queues).filter_map(|queue| queue.rings.fd());
    let readable = |fd| PollFd::new(fd, PollFlags::POLLIN);
    let mut fds: SmallVec<[_; 256]> =
        [mailbox.bell.as_fd()].into_iter().chain(sockets).map(readable).collect();
    // An interrupted sleep is only a short one.
    mailbox.doze(|| _ = poll(&mut fds, PollTimeout::from(limit.as_millis() as u16 + 1)));
    if fds[0].any() == Some(true) {
        mailbox.bell.clear();
    }
}
