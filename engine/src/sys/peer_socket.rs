//! The socket that reaches a peer, and waits on sockets.

use std::io::{self, IoSlice, Read};
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use socket2::{SockRef, Socket};

use super::clock;
use super::family::{self, PollEntry, poll, poll_entry};
use super::types::{Interest, Route, is_transient};

/// A socket whose calls do not wait: connected, or shared and with a route.
#[derive(Clone, Debug)]
pub struct PeerSocket {
    pub(crate) raw: Arc<Socket>,
    pub(crate) route: Option<Route>,
}

/// Whether a TCP write that failed may be made again. macOS and the BSDs fail one while they are short of buffers,
/// with the socket still writable, so that is waited out here.
pub(crate) fn may_write_again(error: &io::Error) -> bool {
    let short_of_buffers = family::is_out_of_buffers(error);
    if short_of_buffers {
        std::thread::sleep(Duration::from_millis(1));
    }
    short_of_buffers || is_transient(error)
}

fn as_uninit(buffer: &mut [u8]) -> &mut [MaybeUninit<u8>] {
    // SAFETY: the layouts are the same, and a receive writes only initialised bytes.
    unsafe { &mut *(std::ptr::from_mut(buffer) as *mut [MaybeUninit<u8>]) }
}

/// Whether the socket turned ready (or failed) in time. The wait is rounded up to a millisecond.
pub(crate) fn wait(socket: &Socket, interest: Interest, timeout: Duration) -> io::Result<bool> {
    let mut entries = [poll_entry(socket, interest)];
    poll(&mut entries, Some(timeout))?;
    Ok(entries[0].revents != 0)
}

/// Sockets to wait on together. It is filled anew for each wait, and keeps its memory.
#[derive(Default)]
pub(crate) struct PollSet(Vec<PollEntry>);

impl PollSet {
    pub fn wait<'a>(
        &mut self,
        sockets: impl Iterator<Item = (&'a Socket, Interest)>,
        timeout: Option<Duration>,
    ) -> io::Result<()> {
        self.0.clear();
        self.0.extend(sockets.map(|(socket, interest)| poll_entry(socket, interest)));
        poll(&mut self.0, timeout)
    }

    /// For each socket of the last wait, whether it is ready.
    pub fn ready(&self) -> impl Iterator<Item = bool> {
        self.0.iter().map(|entry| entry.revents != 0)
    }
}

pub(crate) fn wait_any<'a>(
    sockets: impl Iterator<Item = (&'a Socket, Interest)>,
    timeout: Option<Duration>,
) -> io::Result<Vec<bool>> {
    let mut set = PollSet::default();
    set.wait(sockets, timeout).map(|()| set.ready().collect())
}

impl PeerSocket {
    /// Takes a connected socket.
    pub fn new(socket: Socket) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        Ok(Self { raw: Arc::new(socket), route: None })
    }

    /// One attempt, without waiting.
    pub(crate) fn send(&self, bytes: &[u8]) -> io::Result<usize> {
        match self.route {
            Some(route) => family::send_along(&self.raw, bytes, route),
            None => self.raw.send_with_flags(bytes, family::SEND_FLAGS | family::DONT_WAIT),
        }
    }

    /// The same, of one datagram in parts.
    pub(crate) fn send_parts(&self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        match self.route {
            Some(_) => self.send(&parts.iter().flat_map(|part| part.iter().copied()).collect::<Vec<_>>()),
            None => self.raw.send_vectored_with_flags(parts, family::SEND_FLAGS | family::DONT_WAIT),
        }
    }

    /// The same on TCP, where the close follows. Linux then puts its FIN into the last segment.
    pub(crate) fn send_before_close(&self, bytes: &[u8]) -> io::Result<usize> {
        self.raw.send_with_flags(bytes, family::SEND_FLAGS | family::DONT_WAIT | family::MORE)
    }

    /// One attempt, without waiting.
    pub(crate) fn receive(&self, buffer: &mut [u8]) -> io::Result<usize> {
        self.raw.recv_with_flags(as_uninit(buffer), family::DONT_WAIT)
    }

    /// One attempt, without waiting and without consuming.
    pub(crate) fn peek(&self, buffer: &mut [u8]) -> io::Result<usize> {
        self.raw.recv_with_flags(as_uninit(buffer), family::PEEK | family::DONT_WAIT)
    }

    pub(crate) fn wait(&self, interest: Interest, timeout: Duration) -> io::Result<bool> {
        wait(&self.raw, interest, timeout)
    }

    /// Makes an attempt, and one more if the socket turns ready within `timeout`.
    #[inline]
    pub(crate) fn with_timeout<T>(
        &self,
        interest: Interest,
        timeout: Duration,
        mut attempt: impl FnMut() -> io::Result<T>,
    ) -> io::Result<T> {
        match attempt() {
            Err(error) if is_transient(&error) && !timeout.is_zero() && self.wait(interest, timeout)? => {
                attempt()
            }
            result => result,
        }
    }

    /// Sends all of `bytes` on a TCP connection, within `limit`.
    pub(crate) fn send_all(&self, mut bytes: &[u8], limit: Duration) -> io::Result<()> {
        let deadline = clock::now() + limit;
        while !bytes.is_empty() {
            match self.with_timeout(Interest::Write, deadline.since(clock::now()), || self.send(bytes)) {
                Ok(sent) => bytes = &bytes[sent..],
                Err(error) if !may_write_again(&error) => return Err(error),
                Err(_) if clock::now() >= deadline => return Err(io::ErrorKind::TimedOut.into()),
                Err(_) => {}
            }
        }
        Ok(())
    }

    /// The local and the peer's address.
    pub(crate) fn addresses(&self) -> io::Result<(SocketAddr, SocketAddr)> {
        let ip = |address: socket2::SockAddr| address.as_socket().ok_or(io::ErrorKind::AddrNotAvailable);
        let mut local = ip(self.raw.local_addr()?)?;
        let Some(route) = self.route else { return Ok((local, ip(self.raw.peer_addr()?)?)) };
        if let Some(source) = route.source {
            local.set_ip(source.ip());
        }
        Ok((local, route.peer))
    }

    /// Makes closing reset the connection, so that the peer learns at once and queued data is dropped.
    pub(crate) fn reset_on_close(&self) {
        // On a connection that is already dead there is nothing to reset.
        let _ = SockRef::from(&*self.raw).set_linger(Some(Duration::ZERO));
    }
}

/// Ends another thread's wait on its sockets.
#[derive(Debug)]
pub(crate) struct Waker {
    bell: Socket,
    ear: Socket,
}

impl Waker {
    pub fn new() -> io::Result<Self> {
        let (bell, ear) = family::socket_pair()?;
        bell.set_nonblocking(true)?;
        ear.set_nonblocking(true)?;
        Ok(Self { bell, ear })
    }

    pub fn wake(&self) {
        // A full socket will wake the thread anyway.
        let _ = self.bell.send(&[0]);
    }

    /// The socket to wait on.
    pub fn socket(&self) -> &Socket {
        &self.ear
    }

    pub fn clear(&self) {
        while (&self.ear).read(&mut [0; 64]).is_ok_and(|length| length > 0) {}
    }
}
