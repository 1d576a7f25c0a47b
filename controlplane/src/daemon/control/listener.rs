//! A listening socket whose callers cannot hold each other up.
//!
//! Each caller has a thread, and there are seats for [`SEATS`] of them. When all are taken, a
//! newcomer gets the seat of whoever has kept its thread waiting longest. So threads and memory are
//! bounded, and callers that are stuck delay the next by [`GRACE`] for each houseful of them.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use log::debug;
use socket2::Socket;

const SEATS: usize = 32;
/// How long a caller may keep its thread waiting while another needs the seat.
const GRACE: Duration = Duration::from_millis(250);
/// How long either end waits for the other otherwise.
pub const PATIENCE: Duration = Duration::from_secs(10);
/// Between two tries for a seat, a descriptor or a thread.
const PAUSE: Duration = Duration::from_millis(5);

/// Serves a socket until it is dropped.
#[derive(Debug)]
pub struct Listener {
    door: Arc<Door>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Debug)]
struct Door {
    socket: Socket,
    is_closed: AtomicBool,
}

impl Listener {
    /// Calls `serve` for each caller of a listening socket, on a thread called `name`.
    pub fn start(
        name: &'static str,
        socket: impl Into<Socket>,
        serve: impl Fn(&Caller) -> io::Result<()> + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let door = Arc::new(Door { socket: socket.into(), is_closed: AtomicBool::new(false) });
        door.socket.set_nonblocking(false)?;
        let (theirs, serve) = (Arc::clone(&door), Arc::new(serve));
        let spawn = move |caller: Arc<Caller>| {
            let serve = Arc::clone(&serve);
            let work = move || serve(&caller).unwrap_or_else(|it| debug!("a client left: {it}"));
            thread::Builder::new().name(name.into()).spawn(work).map(drop)
        };
        let thread = thread::Builder::new().name(name.into()).spawn(move || theirs.admit(spawn))?;
        Ok(Self { door, thread: Some(thread) })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.door.is_closed.store(true, Relaxed);
        // On Linux this ends a blocked `accept`.
        if self.door.socket.shutdown(Shutdown::Both).is_ok() {
            let _ = self.thread.take().map(JoinHandle::join);
        }
    }
}

impl Door {
    fn admit(&self, spawn: impl Fn(Arc<Caller>) -> io::Result<()>) {
        let mut seats = Vec::new();
        while !self.is_closed.load(Relaxed) {
            let admitted = self.socket.accept().and_then(|(socket, _)| {
                while !self.is_closed.load(Relaxed) && !make_room(&mut seats) {
                    thread::sleep(PAUSE);
                }
                let caller = Arc::new(Caller::new(socket)?);
                seats.push(Arc::downgrade(&caller));
                spawn(caller)
            });
            if admitted.is_err() {
                thread::sleep(PAUSE);
            }
        }
        seats.iter().filter_map(Weak::upgrade).for_each(|caller| caller.cut_off());
    }
}

/// Whether a seat is free. If none is, it cuts off the caller that is most stuck.
fn make_room(seats: &mut Vec<Weak<Caller>>) -> bool {
    seats.retain(|seat| seat.strong_count() > 0);
    if seats.len() < SEATS {
        return true;
    }
    let since = |caller: Arc<Caller>| {
        let since = *caller.awaited_since();
        Some((since.filter(|since| since.elapsed() >= GRACE)?, caller))
    };
    let stuck = seats.iter().filter_map(Weak::upgrade).filter_map(since);
    stuck.min_by_key(|(since, _)| *since).inspect(|(_, caller)| caller.cut_off());
    false
}

/// One connection. Its whole request must come within ten seconds, and each part of the answer be
/// taken within as many.
#[derive(Debug)]
pub struct Caller {
    socket: Socket,
    arrived: Instant,
    awaited_since: Mutex<Option<Instant>>,
}

impl Caller {
    fn new(socket: Socket) -> io::Result<Self> {
        socket.set_write_timeout(Some(PATIENCE))?;
        Ok(Self { socket, arrived: Instant::now(), awaited_since: Mutex::new(None) })
    }

    fn awaited_since(&self) -> MutexGuard<'_, Option<Instant>> {
        self.awaited_since.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wait<T>(&self, since: Instant, call: impl FnOnce(&Socket) -> T) -> T {
        *self.awaited_since() = Some(since);
        let result = call(&self.socket);
        *self.awaited_since() = None;
        result
    }

    fn cut_off(&self) {
        // It fails only if the caller has gone already.
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}

impl Read for &Caller {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let left = PATIENCE.saturating_sub(self.arrived.elapsed());
        if left < PAUSE {
            return Err(io::ErrorKind::TimedOut.into());
        }
        self.socket.set_read_timeout(Some(left))?;
        self.wait(self.arrived, |mut socket| socket.read(buffer))
    }
}

impl Write for &Caller {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let flags = nix::libc::MSG_NOSIGNAL;
        self.wait(Instant::now(), |socket| socket.send_with_flags(bytes, flags))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::{UnixListener, UnixStream};

    use super::*;

    #[test]
    fn stuck_callers_give_way_and_dropping_closes_the_door() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("socket");
        // The answer is as many kilobytes as the one byte of the request says, times 64.
        let listener = Listener::start("test", UnixListener::bind(&path).unwrap(), |mut caller| {
            let mut size = [0];
            caller.read_exact(&mut size)?;
            caller.write_all(&vec![7; usize::from(size[0]) << 16])
        });
        let call = |request: &[u8]| {
            let mut stream = UnixStream::connect(&path).unwrap();
            stream.write_all(request).unwrap();
            stream
        };
        for request in [&[][..], &[16]] {
            let _stuck: Vec<_> = (0..SEATS + 3).map(|_| call(request)).collect();
            let (mut stream, mut answer) = (call(&[1]), Vec::new());
            stream.set_read_timeout(Some(PATIENCE - Duration::from_secs(2))).unwrap();
            assert_eq!(stream.read_to_end(&mut answer).unwrap(), 1 << 16);
        }
        drop(listener.unwrap());
        assert!(UnixStream::connect(&path).is_err());
    }
}
