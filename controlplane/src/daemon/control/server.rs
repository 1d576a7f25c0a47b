//! The answering end of the control socket.
//!
//! A client's own thread does the waiting and the encoding. The loop only copies state out, and a
//! long list a page at a time, when the client has taken the page before. So a list is not a
//! snapshot: it may miss what changes meanwhile.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::mpsc;

use pith_ipc::session::Lock;
use serde::ser::SerializeSeq;
use serde::{Serialize, Serializer};

use super::{Caller, Listener, SOCKET, Topic};
use crate::daemon::mail::{Mail, Mailbox};
use crate::daemon::{Daemon, Error};
use crate::status;

/// The rows that the loop copies at once: under a millisecond of work.
const PAGE: usize = 500;
const MAX_REQUEST_BYTES: u64 = 64;

/// The socket, which is removed when this is dropped.
pub struct Control {
    path: PathBuf,
    _listener: Listener,
}

impl Control {
    /// Starts to answer.
    pub fn listen(lock: &Lock, run_dir: &Path, mailbox: Mailbox) -> Result<Self, Error> {
        let serve = move |caller: &Caller| Call { caller, mailbox: &mailbox }.serve();
        let _listener = Listener::start("pith-control", lock.listen(SOCKET)?, serve)
            .map_err(|error| Error::System("serve the control socket", error))?;
        Ok(Self { path: run_dir.join(SOCKET), _listener })
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        // One that is left behind refuses connections, and a successor replaces it.
        let _ = fs::remove_file(&self.path);
    }
}

/// One request.
struct Call<'a> {
    caller: &'a Caller,
    mailbox: &'a Mailbox,
}

impl Call<'_> {
    fn serve(&self) -> io::Result<()> {
        let mut request = String::new();
        BufReader::new(self.caller.take(MAX_REQUEST_BYTES)).read_line(&mut request)?;
        let address = |word: &str| word.parse().map_err(io::Error::other);
        match request.split_whitespace().collect::<Vec<_>>()[..] {
            ["explain", group, ref source @ ..] => {
                let source = source.first().copied().map(address).transpose()?;
                let group = address(group)?;
                self.reply(move |it| it.router.explain(it.now(), group, source))
            }
            [topic] => self.show(topic.parse().map_err(io::Error::other)?),
            _ => Err(io::Error::other("it asked nothing that is known")),
        }
    }

    fn show(&self, topic: Topic) -> io::Result<()> {
        match topic {
            Topic::Interfaces => self.reply(interfaces),
            Topic::Groups => self.reply_in_pages(|it, after| it.router.groups_page(after, PAGE)),
            Topic::Members => {
                self.reply_in_pages(|it, from| it.router.members_page(it.now(), from, PAGE))
            }
            Topic::Neighbors => self.reply(|it| it.router.neighbors(it.now())),
            Topic::Cores => self.reply(|it| it.router.cores(it.now())),
            Topic::Rps => self.reply(|it| it.router.rps(it.now())),
            Topic::Borders => self.reply(|it| it.router.borders()),
            Topic::Subnets => self.reply(|it| it.router.subnets()),
            Topic::Peers => self.reply(|it| it.router.peers()),
            Topic::Circuits => {
                self.reply_in_pages(|it, after| it.router.circuits_page(after, PAGE))
            }
            Topic::Counters => self.reply(counters),
        }
    }

    /// Has the loop run `question`, and waits for the result.
    fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&Daemon) -> T + Send + 'static,
    ) -> io::Result<T> {
        let (sender, answer) = mpsc::channel();
        self.mailbox.send(Mail::Question(Box::new(move |it| drop(sender.send(question(it))))));
        answer.recv().map_err(io::Error::other)
    }

    fn encoder(&self) -> serde_json::Serializer<BufWriter<&Caller>> {
        serde_json::Serializer::new(BufWriter::with_capacity(1 << 16, self.caller))
    }

    fn reply<T: Serialize + Send + 'static>(
        &self,
        question: impl FnOnce(&Daemon) -> T + Send + 'static,
    ) -> io::Result<()> {
        let mut out = self.encoder();
        self.ask(question)?.serialize(&mut out)?;
        out.into_inner().flush()
    }

    fn reply_in_pages<T: Serialize + Send + 'static, C: Send + 'static>(
        &self,
        page: impl Fn(&Daemon, Option<C>) -> (Vec<T>, Option<C>) + Copy + Send + 'static,
    ) -> io::Result<()> {
        let mut out = self.encoder();
        let (mut list, mut cursor) = (out.serialize_seq(None)?, None);
        loop {
            let (rows, next) = self.ask(move |daemon| page(daemon, cursor))?;
            rows.iter().try_for_each(|row| list.serialize_element(row))?;
            cursor = next;
            if cursor.is_none() {
                list.end()?;
                return out.into_inner().flush();
            }
        }
    }
}

fn interfaces(daemon: &Daemon) -> Vec<status::Interface> {
    let mut rows = daemon.router.interfaces();
    for row in &mut rows {
        row.description = daemon.configured.descriptions.get(&row.name).cloned();
    }
    rows
}

fn counters(daemon: &Daemon) -> BTreeMap<&'static str, u64> {
    let longest_turn = ("longest_turn_microseconds", daemon.longest_turn.as_micros() as u64);
    daemon.tally.iter().chain(daemon.router.counters()).chain([longest_turn]).collect()
}
