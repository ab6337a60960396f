//! The sockets of one way to probe.

use std::io;
use std::time::Duration;

use socket2::{Domain, Protocol, Socket, Type};

use crate::cancel::Cancel;
use crate::error::{Context, Result};
use crate::net;
use crate::plan::{Dial, SocketOptions, Transport};
use crate::protocol::probe::{Answer, Probe};
use crate::sys::{self, Interest, PeerSocket, PollSet, clock};
use crate::units::Moment;

/// UDP probes come from so many ports, so that they meet the members of a bundle of links.
const UDP_FLOWS: usize = 8;
/// Reads of one socket before the next probe is due a look.
const READS_PER_TURN: usize = 64;

pub(super) struct Line {
    pub probe: Probe,
    sockets: Vec<PeerSocket>,
    /// The start of an answer on TCP.
    partial: Vec<u8>,
    /// The connection has ended, and nothing more will be answered.
    is_closed: bool,
    /// An error has come back in place of an answer.
    pub was_refused: bool,
    poll: PollSet,
}

fn open_icmp(dial: &Dial) -> io::Result<PeerSocket> {
    let mut peer = dial.peer;
    peer.set_port(0);
    let ipv6 = peer.is_ipv6();
    let protocol = Some(if ipv6 { Protocol::ICMPV6 } else { Protocol::ICMPV4 });
    let open = |kind: Type| Socket::new(Domain::for_address(peer), kind, protocol);
    let socket = open(Type::DGRAM).or_else(|_| open(Type::RAW))?;
    if let Some(device) = &dial.device {
        sys::bind_to_device(&socket, device, ipv6)?;
    }
    if let Some(local) = dial.local {
        socket.bind(&local.into())?;
    }
    socket.connect(&peer.into())?;
    PeerSocket::new(socket)
}

impl Line {
    /// A TCP handshake gets the time of `patience`.
    pub fn open(probe: Probe, test: &Dial, patience: Duration) -> Result<Self> {
        let mut dial = test.for_control();
        // The probes must share the traffic's queue.
        dial.options.tos = test.options.tos;
        let connect = |dial: &Dial| net::connect(dial, patience, &Cancel::new()).map(|(socket, _)| socket);
        let sockets = match probe {
            Probe::Channel { .. } | Probe::UdpEcho { .. } => {
                dial.transport = Transport::Udp;
                let sockets: Vec<_> = (0..UDP_FLOWS).map(|_| connect(&dial)).collect::<Result<_>>()?;
                for socket in &sockets {
                    // The send buffer holds what waits in this host's own queue.
                    net::size_udp_buffers(&socket.raw, &dial.options, None);
                    sys::stamp_arrivals(&socket.raw);
                }
                sockets
            }
            Probe::TcpEcho => {
                let socket = connect(&dial)?;
                socket.send_all(&Probe::tcp_greeting(), patience).doing("cannot ask for an echo")?;
                vec![socket]
            }
            Probe::Icmp { ipv6, .. } => {
                let socket = open_icmp(&dial).doing("cannot ping (see sysctl net.ipv4.ping_group_range)")?;
                let marking = SocketOptions { tos: dial.options.tos, ..SocketOptions::default() };
                net::configure(&socket.raw, Transport::Udp, ipv6, &marking)?;
                vec![socket]
            }
        };
        Ok(Self {
            probe,
            sockets,
            partial: Vec::new(),
            is_closed: false,
            was_refused: false,
            poll: PollSet::default(),
        })
    }

    pub fn flows(&self) -> usize {
        self.sockets.len()
    }

    /// The local port of each UDP flow.
    pub fn udp_ports(&self) -> impl Iterator<Item = u16> {
        let sockets = self.sockets.iter().filter(|_| self.probe.is_udp());
        sockets.map(|socket| socket.addresses().map_or(0, |(local, _)| local.port()))
    }

    /// A probe that cannot be sent goes unanswered.
    pub fn send(&mut self, sequence: u64, flow: usize) {
        let bytes = self.probe.encode(sequence);
        match self.sockets[flow].send(&bytes) {
            // The rest of the stream would be misread.
            Ok(sent) => self.is_closed |= sent < bytes.len(),
            Err(error) => self.was_refused |= error.kind() == io::ErrorKind::ConnectionRefused,
        }
    }

    /// Waits up to `timeout` for answers. Each comes with the moment of its arrival.
    pub fn receive(&mut self, timeout: Duration) -> Vec<(Answer, Moment)> {
        let sockets = self.sockets.iter().map(|socket| (&*socket.raw, Interest::Read));
        let mut answers = Vec::new();
        if self.is_closed || self.poll.wait(sockets, Some(timeout)).is_err() {
            std::thread::sleep(timeout);
            return answers;
        }
        let ready: Vec<_> = self.poll.ready().collect();
        for flow in (0..ready.len()).filter(|&flow| ready[flow]) {
            for _ in 0..READS_PER_TURN {
                match self.read(flow) {
                    Ok(arrived) => {
                        let whole = self.probe.take_answers(&mut self.partial);
                        answers.extend(whole.into_iter().map(|answer| (answer, arrived)));
                    }
                    Err(error) if sys::is_transient(&error) => break,
                    Err(error) => {
                        self.is_closed = self.probe == Probe::TcpEcho;
                        self.was_refused |=
                            self.is_closed || error.kind() == io::ErrorKind::ConnectionRefused;
                        break;
                    }
                }
            }
        }
        answers
    }

    /// Reads once, and returns when that arrived. The kernel's stamp leaves out this thread's wait for a core.
    fn read(&mut self, flow: usize) -> io::Result<Moment> {
        let mut buffer = [0; 512];
        let socket = &self.sockets[flow];
        let (length, stamp) = if self.probe.is_udp() {
            sys::receive_message(&socket.raw, &mut buffer)
                .map(|envelope| (envelope.len, envelope.ancillary.stamp))?
        } else {
            (socket.receive(&mut buffer)?, None)
        };
        if length == 0 && self.probe == Probe::TcpEcho {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        self.partial.extend(&buffer[..length]);
        let now = clock::now();
        // A stamp is on the wall clock, which may have stepped since.
        let stamped = stamp.map(|stamp| clock::wall_offset().moment(stamp));
        Ok(stamped.filter(|&at| at <= now && now.since(at).as_secs() < 5).unwrap_or(now))
    }
}
