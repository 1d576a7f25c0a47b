//! A data plane on a thread of the test, with a host behind each port.

use std::net::{Ipv4Addr, UdpSocket};
use std::os::fd::AsFd;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result, ensure};
use pith_bench::lab::{Interface, Lab, Node, Wire, wait_for, wait_until};
use pith_dataplane::{DataPlane, Error, Handle, Settings};
use pith_ipc::channel::{Bell, UpdateSender};
use pith_ipc::counters::Counter;
use pith_ipc::description::Description;
use pith_ipc::session::Client;
use pith_ipc::{Entry, Key, LinkId, Mac, Port, PortId, Update};

pub const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 1, 1);
pub const UDP_PORT: u16 = 5000;

/// A running data plane, and a connection to it.
pub struct Plane {
    pub client: Client,
    updates: UpdateSender,
    pub handle: Handle,
    /// The thread that serves.
    pub manager: u32,
    settings: Settings,
    stop: Bell,
    thread: Option<JoinHandle<Result<(), Error>>>,
}

impl Plane {
    pub fn start(node: &Node, settings: &Settings) -> Result<Self> {
        let stop = Bell::new()?;
        let (own_settings, own_stop) = (settings.clone(), stop.clone());
        let (report, started) = mpsc::channel();
        let run = move || {
            let plane = DataPlane::start(&own_settings)?;
            let _ = report.send((plane.handle(), nix::unistd::gettid().as_raw() as u32));
            plane.serve(own_stop.as_fd())
        };
        // A thread is born in its parent's namespaces.
        let thread = node.run(|| Ok(thread::spawn(run)))?;
        let Ok((handle, manager)) = started.recv() else {
            return Err(thread.join().ok().and_then(Result::err).context("no error")?.into());
        };
        let (client, updates) = connect(settings)?;
        Ok(Self {
            client,
            updates,
            handle,
            manager,
            settings: settings.clone(),
            stop,
            thread: Some(thread),
        })
    }

    /// Ends the session and begins another, as a control plane does when it has been cut off.
    pub fn reconnect(&mut self) -> Result<()> {
        (self.client, self.updates) = connect(&self.settings)?;
        Ok(())
    }

    /// The name in each place.
    pub fn names(&self) -> Result<Vec<String>> {
        Ok(self.describe()?.ports.into_iter().map(|port| port.name).collect())
    }

    /// Has [`GROUP`] go from any of these ports to all the others.
    pub fn flood(&mut self, ports: impl IntoIterator<Item = u16>) -> Result<()> {
        let all: Vec<_> = ports.into_iter().map(LinkId).collect();
        let entry = Entry { accept: all.clone(), outputs: all, ..Entry::default() };
        self.send(Update::Entry(Key::any_source(GROUP), Some(entry)))?;
        self.settle()
    }

    pub fn describe(&self) -> Result<Description> {
        Ok(Client::connect(&self.settings.run_dir)?.description)
    }

    pub fn wait_until_open(&self) -> Result<()> {
        wait_until("every port to open", || {
            let ports = self.describe()?.ports;
            ensure!(ports.iter().all(|port| port.problem.is_none()), "{ports:?}");
            Ok(true)
        })
    }

    pub fn wait_for_problem(&self, port: usize, words: &str) -> Result<()> {
        wait_until(words, || {
            let problem = self.describe()?.ports.swap_remove(port).problem;
            ensure!(problem.as_ref().is_some_and(|text| text.contains(words)), "{problem:?}");
            Ok(true)
        })
    }

    pub fn send(&mut self, update: Update) -> Result<()> {
        wait_until("room for an update", || {
            let sent = self.updates.send(&update);
            self.updates.notify();
            Ok(sent.map(|()| true)?)
        })
    }

    /// Tells the data plane about a device as it is now.
    pub fn announce(&mut self, port: u16, interface: &Interface) -> Result<()> {
        self.announce_as(port, interface, false)
    }

    pub fn announce_as(&mut self, port: u16, interface: &Interface, pim: bool) -> Result<()> {
        let mtu = attribute(&interface.node, &interface.name, "mtu")?.parse()?;
        let (ifindex, mac) = (ifindex(interface)?, Mac(interface.mac));
        let state = Port {
            ifindex,
            up: true,
            mac,
            mtu,
            subnets: vec![interface.subnet],
            designated: true,
            pim,
        };
        self.send(Update::Port(PortId(port), Some(state)))
    }

    /// Waits until the manager has taken all updates so far. An idle worker takes its changes before
    /// any frame.
    pub fn settle(&mut self) -> Result<()> {
        let refused = self.describe()?.refused_updates;
        self.send(Update::Port(PortId(u16::MAX), None))?;
        wait_until("the updates", || Ok(self.describe()?.refused_updates > refused))
    }

    pub fn count(&self, port: u16, counter: Counter) -> u64 {
        self.client.shared.region.total(PortId(port), counter)
    }

    pub fn wait_for_count(&self, port: u16, counter: Counter, expected: u64) -> Result<()> {
        wait_until(&format!("{expected} {} on port {port}", counter.name()), || {
            ensure!(self.count(port, counter) == expected, "it is {}", self.count(port, counter));
            Ok(true)
        })
    }

    pub fn wait_for_every_frame(&self) -> Result<()> {
        wait_until("every frame to be idle", || {
            let workers = self.describe()?.workers;
            ensure!(
                workers.iter().all(|worker| worker.idle_frames == worker.frames),
                "{workers:?}"
            );
            Ok(true)
        })
    }
}

fn connect(settings: &Settings) -> Result<(Client, UpdateSender)> {
    let client = wait_for("the data plane", || Ok(Some(Client::connect(&settings.run_dir)?)))?;
    let updates = UpdateSender::new(&client.shared.region, client.shared.updates_bell.clone());
    Ok((client, updates))
}

impl Drop for Plane {
    fn drop(&mut self) {
        self.stop.ring();
        let result = self.thread.take().map(JoinHandle::join);
        assert!(thread::panicking() || matches!(result, Some(Ok(Ok(())))), "{result:?}");
    }
}

/// A router with one host on each port.
pub struct Star {
    pub router: Node,
    pub ports: Vec<Interface>,
    pub hosts: Vec<Interface>,
    pub settings: Settings,
    pub lab: Lab,
}

impl Star {
    /// Builds it, with no data plane yet, or says that the test cannot run.
    pub fn new(wires: &[Wire]) -> Result<Option<Self>> {
        let Some(lab) = Lab::for_test("pith")? else { return Ok(None) };
        let router = lab.gateway("r")?;
        let link =
            |(n, wire): (usize, &Wire)| lab.link_with(&router, &lab.host(&format!("h{n}"))?, *wire);
        let (ports, hosts): (Vec<_>, Vec<_>) =
            wires.iter().enumerate().map(link).collect::<Result<_>>()?;
        let settings = Settings {
            run_dir: lab.dir().join("run"),
            interfaces: ports.iter().map(|port| port.name.clone()).collect(),
            ..Settings::default()
        };
        hosts.iter().try_for_each(|host| {
            host.node.ip(&format!("route add default dev {}", host.name)).map(drop)
        })?;
        Ok(Some(Self { router, ports, hosts, settings, lab }))
    }

    /// Starts a data plane on which [`GROUP`] goes from any port to all the others.
    pub fn start(&self) -> Result<Plane> {
        let mut plane = Plane::start(&self.router, &self.settings)?;
        plane.wait_until_open()?;
        let ports = &self.ports[..self.settings.interfaces.len()];
        (0..).zip(ports).try_for_each(|(id, port)| plane.announce(id, port))?;
        plane.flood(0..ports.len() as u16)?;
        Ok(plane)
    }

    /// Sends datagrams of these sizes from one host, and checks that each of `to` gets them all,
    /// intact and in order.
    pub fn deliver(&self, from: usize, to: &[usize], sizes: &[usize]) -> Result<()> {
        deliver(&self.hosts[from], &Vec::from_iter(to.iter().map(|host| &self.hosts[*host])), sizes)
    }
}

/// Checks that a steady stream loses nothing from before `event` until after it.
pub fn undisturbed<T>(
    from: &Interface,
    to: &Interface,
    event: impl FnOnce() -> Result<T>,
) -> Result<T> {
    // On a port of its own, so that `event` can check other traffic.
    let (member, sender) = (to.join(GROUP, UDP_PORT + 1)?, from.sender(8)?);
    let round = |round: usize| {
        // Without a rest it would take the CPUs from the kernel's deferred work.
        thread::sleep(std::time::Duration::from_micros(200));
        let mut payloads = (round * 16..).take(16).map(|number| payload(number, 100));
        payloads.clone().try_for_each(|it| sender.send_to(&it, (GROUP, UDP_PORT + 1)).map(drop))?;
        payloads.try_for_each(|payload| expect(&member, &payload))
    };
    let over = AtomicBool::new(false);
    round(0)?;
    thread::scope(|scope| {
        let stream = scope.spawn(|| (1..).take_while(|_| !over.load(Relaxed)).try_for_each(round));
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(event));
        over.store(true, Relaxed);
        let outcome = outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        stream.join().ok().context("the stream panicked")?.and(round(0)).and(outcome)
    })
}

/// Whether a device has an XDP program, and whether it takes all multicast.
pub fn held(port: &Interface) -> Result<(bool, bool)> {
    let flags = attribute(&port.node, &port.name, "flags")?;
    let flags = i32::from_str_radix(flags.trim_start_matches("0x"), 16)?;
    let link = port.node.ip(&format!("link show {}", port.name))?;
    Ok((link.contains("xdp"), flags & libc::IFF_ALLMULTI != 0))
}

/// The first CPU that the tests may use.
pub fn cpu() -> usize {
    pith_dataplane::probe::cpus()[0]
}

/// As [`Star::deliver`], between any interfaces.
pub fn deliver(from: &Interface, to: &[&Interface], sizes: &[usize]) -> Result<()> {
    let members: Vec<_> =
        to.iter().map(|host| host.join(GROUP, UDP_PORT)).collect::<Result<_>>()?;
    let sender = from.sender(8)?;
    sender.set_multicast_loop_v4(true)?;
    // Few enough at a time for any ring, however long the worker waits for a CPU.
    for (round, sizes) in sizes.chunks(32).enumerate() {
        let payloads = (round * 32..).zip(sizes).map(|(number, size)| payload(number, *size));
        for payload in payloads.clone() {
            sender.send_to(&payload, (GROUP, UDP_PORT))?;
        }
        for member in &members {
            payloads.clone().try_for_each(|payload| expect(member, &payload))?;
        }
    }
    Ok(())
}

/// Checks that the kernels carry a datagram between two addresses.
pub fn unicast(from: &Interface, to: &Interface) -> Result<()> {
    let socket = to.node.run(|| Ok(UdpSocket::bind((to.address, 7))?))?;
    socket.set_read_timeout(Some(pith_bench::lab::DEADLINE))?;
    from.sender(1)?.send_to(b"unicast", (to.address, 7))?;
    expect(&socket, b"unicast")
}

fn attribute(node: &Node, device: &str, file: &str) -> Result<String> {
    let path = format!("/sys/class/net/{device}/{file}");
    node.run(|| Ok(std::fs::read_to_string(path)?.trim().to_owned()))
}

pub fn ifindex(interface: &Interface) -> Result<u32> {
    Ok(attribute(&interface.node, &interface.name, "ifindex")?.parse()?)
}

/// A device that the lab did not make.
pub fn describe(node: &Node, name: &str, address: &str) -> Result<Interface> {
    let own: ipnet::Ipv4Net = address.parse()?;
    let mac = u64::from_str_radix(&attribute(node, name, "address")?.replace(':', ""), 16)?;
    let [_, _, mac @ ..] = mac.to_be_bytes();
    Ok(Interface {
        node: node.clone(),
        name: name.into(),
        address: own.addr(),
        subnet: own.trunc(),
        mac,
    })
}

pub fn payload(number: usize, size: usize) -> Vec<u8> {
    (0..size).map(|offset| (number + offset * 7) as u8).collect()
}

pub fn expect(member: &UdpSocket, payload: &[u8]) -> Result<()> {
    let mut buffer = [0; 1 << 16];
    let length = loop {
        match member.recv(&mut buffer) {
            // By the end of another test's child.
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
            outcome => break outcome.context("a datagram did not arrive")?,
        }
    };
    ensure!(buffer[..length] == *payload, "{length} bytes came in place of {}", payload.len());
    Ok(())
}

/// A frame with a UDP datagram, whose IP header `edit` may change.
pub fn udp_frame(
    source: Ipv4Addr,
    to: Ipv4Addr,
    payload: &[u8],
    edit: impl FnOnce(&mut etherparse::Ipv4Header),
) -> Result<Vec<u8>> {
    let mut ip =
        etherparse::Ipv4Header::new(0, 8, etherparse::IpNumber::UDP, source.octets(), to.octets())?;
    edit(&mut ip);
    let mut frame = Vec::new();
    etherparse::PacketBuilder::ethernet2([2; 6], Mac::of_group(to).0)
        .ip(etherparse::IpHeaders::Ipv4(ip, Default::default()))
        .udp(UDP_PORT, UDP_PORT)
        .write(&mut frame, payload)?;
    Ok(frame)
}
