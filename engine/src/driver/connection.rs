//! One socket of a test, as the driver holds it.

use std::io;
use std::time::Duration;

use super::listen::FlowLease;
use crate::error::{Context, Result};
use crate::net;
use crate::plan::{SocketOptions, Transport};
use crate::protocol::io::{Command, Input, ReceiveQueue, SocketId, SocketInfo, SocketSample};
use crate::stream::Inbox;
use crate::sys::{self, PeerSocket};
use crate::units::ByteCount;

/// Reads of one socket before the others get their turn.
const READS_PER_TURN: usize = 16;
const READ_SIZE: usize = 16 << 10;
/// A machine that wants only datagrams shorter than this has the others left in the socket.
const SHORT_DATAGRAM: usize = 64;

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
            receive_queue: self.receive_queue(),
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
                self.read(id, READ_SIZE, tell);
                tell(Input::SocketError(id, error));
            }
        }
        tell(Input::Unwritten(id, self.unwritten.len()));
    }

    /// Reads up to `wanted` bytes, or the datagrams that are no longer than that.
    pub(super) fn read(&self, id: SocketId, mut wanted: usize, tell: &mut impl FnMut(Input)) {
        let (mut buffer, tcp) = ([0; READ_SIZE], self.transport == Transport::Tcp);
        for _ in 0..READS_PER_TURN {
            if !tcp && wanted < SHORT_DATAGRAM {
                let longer = |error: io::Error| sys::is_too_long(&error).then_some(usize::MAX).ok_or(error);
                match self.socket.peek(&mut buffer[..SHORT_DATAGRAM]).or_else(longer) {
                    Ok(length) if length > wanted => return tell(Input::Received(id, Vec::new())),
                    Ok(_) => {
                        if let Some(queue) = self.receive_queue() {
                            tell(Input::CameThrough(id, queue));
                        }
                    }
                    Err(error) if sys::is_transient(&error) => return,
                    Err(error) => return tell(Input::SocketError(id, error)),
                }
            }
            let buffer = &mut buffer[..wanted.min(READ_SIZE)];
            match self.socket.receive(buffer) {
                Ok(0) if tcp => return tell(Input::Eof(id)),
                Ok(length) => {
                    tell(Input::Received(id, buffer[..length].to_vec()));
                    wanted -= if tcp { length } else { 0 };
                }
                // Windows fails a read that it has cut short.
                Err(error) if sys::is_too_long(&error) => tell(Input::Received(id, buffer.to_vec())),
                Err(error) if sys::is_transient(&error) => return,
                Err(error) => return tell(Input::SocketError(id, error)),
            }
            if wanted == 0 {
                return;
            }
        }
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn a_connection_that_a_closing_server_never_took_has_lost_its_peer() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let stream = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let connection = Connection::dialled(PeerSocket::new(stream.into()).unwrap(), Transport::Tcp, None);
        drop(listener);
        let reset = sys::wait_any(
            [(&*connection.socket.raw, sys::Interest::Read)].into_iter(),
            Some(Duration::from_secs(30)),
        );
        assert_eq!(reset.unwrap(), [true]);
        assert_eq!(connection.info().unwrap_err().kind(), crate::ErrorKind::PeerGone);
    }
}
