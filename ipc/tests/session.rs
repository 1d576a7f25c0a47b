//! Both planes' ends of a session, in one process.
#![allow(clippy::unwrap_used)]

use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;

use pith_ipc::channel::{ChannelError, FrameReceiver, FrameSender, UpdateReceiver, UpdateSender};
use pith_ipc::description::Description;
use pith_ipc::ring::RingError;
use pith_ipc::session::{Client, MAX_CLIENTS, Server, SessionError, Shared};
use pith_ipc::{Key, PortId, Update};

fn connect(run_dir: &Path, server: &mut Server, shared: &Shared) -> Client {
    std::thread::scope(|scope| {
        let client = scope.spawn(|| Client::connect(run_dir).unwrap());
        while !client.is_finished() {
            server.accept(shared, &Description { pid: 7, ..Description::default() });
            std::thread::yield_now();
        }
        client.join().unwrap()
    })
}

#[test]
fn updates_go_down_and_frames_come_up() {
    let dir = tempfile::tempdir().unwrap();
    let (mut server, shared) = (Server::bind(dir.path()).unwrap(), Shared::create(2, 1).unwrap());
    let client = connect(dir.path(), &mut server, &shared);
    assert_eq!(client.description.pid, 7);

    let update = |number: u32| Update::Entry(Key::any_source((0xef00_0000 + number).into()), None);
    let mut sender = UpdateSender::new(&client.shared.region, client.shared.updates_bell.clone());
    let sent = (0..).take_while(|number| sender.send(&update(*number)).is_ok()).count() as u32;
    assert_eq!(sender.send(&update(sent)), Err(ChannelError::Ring(RingError::Full)));
    let mut receiver = UpdateReceiver::new(&shared.region);
    for number in 0..sent {
        assert_eq!(receiver.receive(), Ok(Some(update(number))));
    }
    assert_eq!(receiver.receive(), Ok(None));

    FrameSender::all(&shared.region, &shared.frames_bell)[0].send(PortId(1), b"packet").unwrap();
    let mut frames = FrameReceiver::all(&client.shared.region);
    assert_eq!(frames[0].receive(), Ok(Some((PortId(1), &b"packet"[..]))));

    assert!(client.is_connected());
    drop(server);
    assert!(!client.is_connected());
    assert!(matches!(Client::connect(dir.path()), Err(SessionError::NotRunning(_))));
}

#[test]
fn a_run_directory_is_private_and_takes_one_data_plane() {
    let dir = tempfile::tempdir().unwrap();
    let run_dir = dir.path().join("run");
    let first = Server::bind(&run_dir).unwrap();
    for entry in std::fs::read_dir(&run_dir).unwrap() {
        assert_eq!(entry.unwrap().metadata().unwrap().permissions().mode() & 0o077, 0);
    }
    assert!(matches!(Server::bind(&run_dir), Err(SessionError::AlreadyRunning(..))));
    drop(first);
    Server::bind(&run_dir).unwrap();
}

#[test]
fn only_a_client_that_beats_is_the_control_plane() {
    let dir = tempfile::tempdir().unwrap();
    let (mut server, shared) = (Server::bind(dir.path()).unwrap(), Shared::create(2, 1).unwrap());
    let heard = |server: &mut Server| {
        server.listen();
        (server.has_control_plane(), server.has_dismissed())
    };
    let [reader, first] = [(); 2].map(|()| connect(dir.path(), &mut server, &shared));
    assert_eq!(heard(&mut server), (false, false));
    assert!(first.beat());

    // One that is cut off may write until it hangs up, and is then expected back.
    server.disconnect_all();
    assert!(!reader.is_connected() && !first.beat());
    assert_eq!(heard(&mut server), (true, true));
    drop(first);
    assert_eq!(heard(&mut server), (true, false));

    let second = connect(dir.path(), &mut server, &shared);
    assert!(second.beat());
    assert_eq!(heard(&mut server), (true, false));
    drop(second);
    assert_eq!(heard(&mut server), (false, false));
}

#[test]
fn clients_that_never_read_are_bounded_and_displace_only_each_other() {
    let dir = tempfile::tempdir().unwrap();
    let (mut server, shared) = (Server::bind(dir.path()).unwrap(), Shared::create(2, 1).unwrap());
    let [control_plane, oldest] = [(); 2].map(|()| connect(dir.path(), &mut server, &shared));
    assert!(control_plane.beat());
    let mut stuck = Vec::new();
    for _ in 0..MAX_CLIENTS {
        assert!(oldest.is_connected());
        stuck.push(UnixStream::connect(dir.path().join("dataplane.sock")).unwrap());
        server.accept(&shared, &Description::default());
    }
    assert!(!oldest.is_connected() && control_plane.beat());
    assert!(connect(dir.path(), &mut server, &shared).is_connected());
}
