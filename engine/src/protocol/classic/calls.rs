//! The second half of a dual or tradeoff test, in which the server connects back to its client.

use super::announced::{Announced, Began};
use super::flows::Connections;
use super::opening;
use super::request::Request;
use super::tcp::{self, HELD_CONNECTIONS, TcpConnection};
use super::udp::{self, Report, UdpConnection};
use crate::plan::{Dial, Payload, ServerPlan, Transport, Workload};
use crate::protocol::arrival::{Arrival, Hello};
use crate::protocol::io::{Command, SocketId, SocketInfo};
use crate::protocol::packed::acknowledgement::Answers;
use crate::protocol::packed::extension::Extension;
use crate::protocol::session::Session;
use crate::protocol::spec::StreamSpec;
use crate::task::{ByteReceiver, DatagramReceiver, Ending, Job, Start};
use crate::units::ByteCount;

/// A server rounds its amount up to whole writes, which are no larger than this.
const OVERSHOOT: ByteCount = ByteCount(1 << 20);

/// A call that a server owes.
pub(super) struct Call {
    request: Request,
    pub dial: Dial,
}

impl Call {
    /// The call that the stream on this socket asks for.
    pub fn new(plan: &ServerPlan, request: &Request, socket: &SocketInfo) -> Self {
        let (mut local, mut peer) = (socket.local, socket.peer);
        local.set_port(0);
        peer.set_port(request.settings.port);
        let (device, options) = (plan.local.device.clone(), request.spec.socket.clone());
        Self {
            request: request.clone(),
            dial: Dial { local: Some(local), device, ..Dial::new(socket.transport, peer, options) },
        }
    }

    /// Senders that began one by one would keep the cores from the calls still to be made and taken up. Only
    /// ringperf's client is sure to take many at once.
    pub fn starts_with_others(&self) -> bool {
        self.request.settings.ringperf.is_some_and(|own| own.streams > HELD_CONNECTIONS)
            && self.request.start.is_none()
    }

    /// The header that lets the client take up a TCP call ahead of its data.
    fn header_ahead(&self, session: &Session) -> Option<Vec<u8>> {
        let asked = self
            .request
            .settings
            .ringperf
            .filter(|asked| self.starts_with_others() && !asked.header_uncounted)?;
        let mut settings = self.request.own_settings(session);
        settings.ringperf = Some(Extension { streams: asked.streams, ..Extension::default() });
        Some(settings.to_tcp())
    }

    /// Gives the call, now connected, its stream.
    pub fn launch(&self, session: &mut Session, socket: SocketId, connections: &mut Connections) {
        let (request, spec) = (&self.request, &self.request.spec);
        let start = (!self.starts_with_others()).then(|| request.start.unwrap_or_default().max(session.now));
        if spec.transport == Transport::Udp {
            session.command(Command::SizeBuffers(socket, spec.rate));
            let mut connection = UdpConnection::new(socket, None);
            connection.sender = Some(request.launch_udp_sender(session, socket, Report::Optional, start));
            connection.ringperf = request.settings.ringperf.is_some();
            return connections.udp.push(connection);
        }
        let task = match self.header_ahead(session) {
            Some(header) => {
                let task = tcp::sender(spec, &Payload::Digits, Vec::new(), header.len(), Ending::HalfClose);
                session.send(socket, header);
                task
            }
            None => request.tcp_sender(session, Vec::new()),
        };
        connections
            .tcp
            .push(TcpConnection::sending(socket, session.launch_at(socket, task, start.map(Start::at))));
    }
}

/// Gives a call that has reached the client its stream.
pub(super) fn answer(
    session: &mut Session,
    socket: SocketId,
    arrival: Arrival,
    asked: &StreamSpec,
    connections: &mut Connections,
) {
    // iperf 2.0.5 takes a count of bytes for a time, and would send for hours.
    let most = asked.load().amount.filter(|_| asked.omit.is_zero()).map(|amount| amount + OVERSHOOT);
    // Only a server that times its bursts, or that holds its data back, says so in a header.
    let header = arrival.hello.settings();
    match arrival.hello {
        Hello::ClassicTcp(_, read) => {
            let workload = if header.frames.is_some() { asked.workload } else { Workload::Bulk };
            let receiver =
                StreamSpec { trip_times: header.trip_times, workload, ..asked.clone() }.byte_receiver();
            let with_data = header.ringperf.is_some_and(|own| own.streams > 1);
            if with_data {
                session.send(socket, opening::ack(None, Answers::default()));
            }
            let start =
                Start { with_data, already_read: ByteCount(read.len() as u64), ..Start::at(arrival.at) };
            let task = asked.task(Job::ReceiveBytes(ByteReceiver { most, ..receiver }));
            let mut connection = TcpConnection::new(socket);
            connection.receiver = Some(session.launch_at(socket, task, Some(start)));
            connection.announced = Some(Announced::of(asked, Began::NotBefore(arrival.opened)));
            // No greeting is to come: its header has said all.
            connection.ringperf = Some(header.ringperf.is_some());
            connections.tcp.push(connection);
        }
        Hello::ClassicUdp(flow) => {
            let task =
                asked.task(Job::ReceiveDatagrams(DatagramReceiver { most, ..udp::receiver(asked, None) }));
            let stream = session.launch_at(socket, task, Some(Start::at(arrival.at)));
            let announced = Announced::of(asked, Began::of_datagrams(&header, arrival.opened));
            let mut connection = UdpConnection::new(socket, Some(flow));
            connection
                .receiver
                .insert(udp::Receiver::new(stream, Some(announced), Some(arrival.at)))
                .wants_peer_stats = true;
            connections.udp.push(connection);
        }
        _ => session.close(socket),
    }
}
