//! One socket of a test, as the driver holds it.

use std::io;
use std::time::Duration;

use super::listen::FlowLease;
use crate::error::{Context, Result};
use crate::net;
use crate::plan::{SocketOptions, Transport};
use crate::protocol::io::{
    Command, Input, Reading, ReceiveQueue, SocketId, SocketInfo, SocketSample, Wanted,
};
use crate::stream::Inbox;
use crate::sys::{self, PeerSocket};
use crate::units::ByteCount;
use crate::wire::datagram::is_beside_stream;

/// Reads of one socket before the others get their turn.
const READS_PER_TURN: usize = 16;
const READ_SIZE: usize = 16 << 10;
/// Room for any message beside a stream.
const LONGEST_MESSAGE: usize = 2048;

pub(crate) struct Connection {
    pub socket: PeerSocket,
    transport: Transport,
    connect_time: Option<Duration>,
    pub(super) inbox: Option<Inbox>,
    lease: Option<FlowLease>,
    unwritten: Vec<u8>,
}

impl Connection {
    pub fn dialled(socket: PeerSocket, transport: Transport, connect_time: Option<Duration>) -> Self {
        Self { socket, transport, connect_time, inbox: None, lease: None, unwritten: Vec::new() }
    }

    pub fn accepted(socket: PeerSocket, flow: Option<(Inbox, FlowLease)>) -> Self {
        let transport = if flow.is_some() { Transport::Udp } else { Transport::Tcp };
        let (inbox, lease) = flow.unzip();
        Self { inbox, lease, ..Self::dialled(socket, transport, None) }
    }

    pub fn info(&self) -> Result<SocketInfo> {
        let (socket, size) =
            (&self.socket.raw, |size: io::Result<usize>| ByteCount(size.unwrap_or(0) as u64));
        let (local, peer) = self.socket.addresses().doing("the connection was lost")?;
        Ok(SocketInfo {
            transport: self.transport,
            local,
            peer,
            send_buffer: size(socket.send_buffer_size()),
            receive_buffer: size(socket.recv_buffer_size()),
            mss: sys::mss(socket),
            connect_time: self.connect_time,
            shared: self.socket.route.is_some(),
            // A new UDP socket may have had another flow's datagram, so only a message of its own tells its queue.
            receive_queue: self.receive_queue().filter(|_| self.transport == Transport::Tcp),
        })
    }

    fn receive_queue(&self) -> Option<ReceiveQueue> {
        let id = sys::receive_queue(&self.socket.raw).filter(|_| self.socket.route.is_none())?;
        Some(ReceiveQueue { id, core: sys::receiving_core(&self.socket.raw) })
    }

    pub(super) fn sample(&self) -> SocketSample {
        let state = (self.transport == Transport::Tcp)
            .then(|| sys::tcp_state(&self.socket.raw))
            .flatten()
            .unwrap_or_default();
        SocketSample {
            undelivered: sys::unacknowledged(&self.socket.raw).filter(|_| self.socket.route.is_none()),
            data_segments: state.data_segments,
            segments_in: state.segments_in,
            rtt: state.rtt,
            receiver_rtt: state.receiver_rtt,
        }
    }

    /// Carries out a command that needs only this socket. `fixed` holds the buffer size that the user asked for.
    pub fn execute(&mut self, command: Command, fixed: &SocketOptions, tell: &mut impl FnMut(Input)) {
        let socket = &self.socket.raw;
        match command {
            Command::Configure(id, options) => {
                let ipv6 = socket.local_addr().is_ok_and(|address| address.is_ipv6());
                net::configure(socket, self.transport, ipv6, &options)
                    .unwrap_or_else(|error| tell(Input::Unusable(id, error)));
            }
            // Without it, small messages are only slower.
            Command::NoDelay(_) => drop(socket.set_tcp_nodelay(true)),
            Command::SizeBuffers(_, rate) => net::size_udp_buffers(socket, fixed, rate),
            Command::KeepAlive { socket: id, settings, required } => {
                if let (Err(error), true) = (net::keep_alive(socket, settings), required) {
                    tell(Input::Unusable(id, error));
                }
            }
            Command::Send(id, datagram) if self.transport == Transport::Udp => {
                match self.socket.send(&datagram) {
                    // Whatever is sent this way is repeated until it is answered.
                    Err(error) if !sys::is_transient(&error) && !sys::is_out_of_buffers(&error) => {
                        tell(Input::SocketError(id, error))
                    }
                    _ => {}
                }
            }
            Command::Send(id, bytes) => {
                self.unwritten.extend(bytes);
                self.write(id, tell);
            }
            Command::Reset(_) => self.socket.reset_on_close(),
            // On a connection that is already dead there is nothing to undo.
            Command::CancelReset(_) => drop(socket.set_linger(None)),
            Command::ConfirmNeighbour(_) => sys::confirm_neighbour(socket),
            Command::CloseFlow(_, closed) => self.lease.iter().for_each(|lease| lease.close(closed.clone())),
            _ => {}
        }
    }

    pub(super) fn has_unwritten(&self) -> bool {
        !self.unwritten.is_empty()
    }

    pub(super) fn write(&mut self, id: SocketId, tell: &mut impl FnMut(Input)) {
        match self.socket.send(&self.unwritten) {
            Ok(length) => drop(self.unwritten.drain(..length)),
            Err(error) if sys::may_write_again(&error) => {}
            Err(error) => {
                self.unwritten.clear();
                // What the peer said before it went explains more, so it is read first.
                self.read(id, Reading::Bytes(READ_SIZE), tell);
                tell(Input::SocketError(id, error));
            }
        }
        tell(Input::Unwritten(id, self.unwritten.len()));
    }

    pub(super) fn read(&self, id: SocketId, reading: Reading, tell: &mut impl FnMut(Input)) {
        let read = match reading {
            Reading::Bytes(wanted) => self.read_bytes(id, wanted, tell),
            Reading::Datagrams(wanted) => self.read_datagrams(id, wanted, tell),
        };
        if let Some(error) = read.err().filter(|error| !sys::is_transient(error)) {
            tell(Input::SocketError(id, error));
        }
    }

    fn read_bytes(&self, id: SocketId, mut wanted: usize, tell: &mut impl FnMut(Input)) -> io::Result<()> {
        let mut buffer = [0; READ_SIZE];
        for _ in 0..READS_PER_TURN {
            let length = self.socket.receive(&mut buffer[..wanted.min(READ_SIZE)])?;
            tell(if length == 0 { Input::Eof(id) } else { Input::Received(id, buffer[..length].to_vec()) });
            wanted -= length;
            if length == 0 || wanted == 0 {
                break;
            }
        }
        Ok(())
    }

    fn read_datagrams(&self, id: SocketId, wanted: Wanted, tell: &mut impl FnMut(Input)) -> io::Result<()> {
        let mut buffer = [0; LONGEST_MESSAGE];
        // Windows fails a read that it has cut short.
        let cut_short = |error: io::Error| sys::is_too_long(&error).then_some(LONGEST_MESSAGE).ok_or(error);
        for _ in 0..READS_PER_TURN {
            if wanted == Wanted::Messages {
                let length = self.socket.peek(&mut buffer).or_else(cut_short)?;
                if !is_beside_stream(&buffer[..length]) {
                    tell(Input::Received(id, Vec::new()));
                    break;
                }
                if let Some(queue) = self.receive_queue() {
                    tell(Input::CameThrough(id, queue));
                }
            }
            let length = self.socket.receive(&mut buffer).or_else(cut_short)?;
            tell(Input::Received(id, buffer[..length].to_vec()));
        }
        Ok(())
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::net::{TcpListener, TcpStream, UdpSocket};

    use super::*;
    use crate::protocol::channel::datagram::ChannelDatagram;
    use crate::units::Stamp;
    use crate::wire::datagram::Layout;

    #[test]
    fn a_connection_that_a_closing_server_never_took_has_lost_its_peer() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let stream = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let connection = Connection::dialled(PeerSocket::new(stream.into()).unwrap(), Transport::Tcp, None);
        drop(listener);
        assert!(connection.socket.wait(sys::Interest::Read, Duration::from_secs(30)).unwrap());
        assert_eq!(connection.info().unwrap_err().kind(), crate::ErrorKind::PeerGone);
    }

    #[test]
    fn a_wait_for_messages_leaves_the_smallest_datagram_of_a_stream_unread() {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.connect(socket.local_addr().unwrap()).unwrap();
        let (challenge, mut data) = (ChannelDatagram::Challenge(7).encode(), [0; 16]);
        Layout::Count32.stamp(&mut data, 16, 0, Stamp(1_800_000_000_000_000_000));
        socket.send(&challenge).unwrap();
        socket.send(&data).unwrap();
        let connection = Connection::dialled(PeerSocket::new(socket.into()).unwrap(), Transport::Udp, None);
        let read = |wanted, count| {
            let mut datagrams = Vec::new();
            while datagrams.len() < count {
                assert!(connection.socket.wait(sys::Interest::Read, Duration::from_secs(30)).unwrap());
                connection.read(SocketId(0), Reading::Datagrams(wanted), &mut |input| {
                    if let Input::Received(_, bytes) = input {
                        datagrams.push(bytes);
                    }
                });
            }
            datagrams
        };
        assert_eq!(read(Wanted::Messages, 2), [challenge, Vec::new()]);
        assert_eq!(read(Wanted::All, 1), [data]);
    }
}
