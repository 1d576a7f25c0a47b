//! The Prometheus listener.
//!
//! A scrape asks both planes through their sockets, as `pith show` does, so nothing is kept between
//! scrapes and the control plane's loop never waits for one. It answers one request on each
//! connection, with the bounds on time and callers of the control socket's [`Listener`].

mod families;

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result};
use pith_controlplane::daemon::{Caller, Listener};
use socket2::{Domain, Socket, Type};

const MAX_REQUEST_BYTES: u64 = 16 << 10;
const BACKLOG: i32 = 1024;
const TEXT: &str = "text/plain; charset=utf-8";
const EXPOSITION: &str = "text/plain; version=0.0.4; charset=utf-8";

/// A listener, which closes when this is dropped.
pub struct Exporter {
    _listener: Listener,
}

impl Exporter {
    /// Starts to serve the metrics of the router in `run_dir`.
    pub fn start(listen: SocketAddr, run_dir: &Path) -> Result<Self> {
        let run_dir = run_dir.to_owned();
        let serve = move |caller: &Caller| answer(caller, caller, || families::scrape(&run_dir));
        let _listener = bind(listen)
            .and_then(|socket| Listener::start("pith-metrics", socket, serve))
            .with_context(|| format!("cannot serve metrics on {listen}"))?;
        log::info!("serving metrics on http://{listen}/metrics");
        Ok(Self { _listener })
    }
}

/// The address need not exist yet: a management network that comes up late must not stop routing.
fn bind(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    // Linux applies it to IPv6 sockets too.
    socket.set_freebind_v4(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket)
}

/// Answers one HTTP/1 request (RFC 9112), whose headers make no difference.
fn answer(
    input: impl Read,
    mut output: impl Write,
    scrape: impl Fn() -> Result<String>,
) -> io::Result<()> {
    let mut lines = BufReader::new(input.take(MAX_REQUEST_BYTES)).split(b'\n');
    let first = lines.next().transpose()?.unwrap_or_default();
    let is_end = |line: &io::Result<Vec<u8>>| !line.as_ref().is_ok_and(|line| line.len() > 1);
    let is_whole = lines.find(is_end).transpose()?.is_some();
    let first = String::from_utf8_lossy(&first);
    let (method, path) = match first.split_whitespace().collect::<Vec<_>>()[..] {
        [method, target, version] if is_whole && version.starts_with("HTTP/1.") => {
            (method, target.split('?').next())
        }
        _ => ("", None),
    };
    let (status, kind, body) = match (method, path) {
        (_, None) => ("400 Bad Request", TEXT, "This is not an HTTP/1 request.\n".into()),
        ("GET" | "HEAD", Some("/metrics")) => match scrape() {
            Ok(body) => ("200 OK", EXPOSITION, body),
            Err(error) => ("500 Internal Server Error", TEXT, format!("{error:#}\n")),
        },
        ("GET" | "HEAD", _) => ("404 Not Found", TEXT, "The metrics are at /metrics.\n".into()),
        _ => ("405 Method Not Allowed", TEXT, "Only GET and HEAD are served.\n".into()),
    };
    let (length, body) = (body.len(), if method == "HEAD" { "" } else { &body });
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {length}\r\n\
         Allow: GET, HEAD\r\nConnection: close\r\n\r\n{body}"
    );
    output.write_all(response.as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_request_gets_its_status() {
        let endless = format!("GET /metrics HTTP/1.1\r\nA: {}\r\n\r\n", "a".repeat(20_000));
        for (request, status, end) in [
            ("GET /metrics HTTP/1.1\r\nHost: r1\r\n\r\n", "200", "\r\n\r\nup 1\n"),
            ("GET /metrics?a=b HTTP/1.0\n\n", "200", "\r\n\r\nup 1\n"),
            ("HEAD /metrics HTTP/1.1\r\n\r\n", "200", "close\r\n\r\n"),
            ("GET / HTTP/1.1\r\n\r\n", "404", "/metrics.\n"),
            ("POST /metrics HTTP/1.1\r\n\r\n", "405", "served.\n"),
            ("GET /metrics HTTP/1.1\r\nHost: r", "400", "request.\n"),
            ("\u{16}\u{3}\u{1}\n\n", "400", "request.\n"),
            (&endless, "400", "request.\n"),
        ] {
            let mut response = Vec::new();
            answer(request.as_bytes(), &mut response, || Ok("up 1\n".into())).unwrap();
            let response = String::from_utf8(response).unwrap();
            assert!(response[9..].starts_with(status) && response.ends_with(end), "{response}");
        }
    }
}
