//! Answers a request that has a connection of its own, without a thread and without waiting.

use std::io;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};

use crate::reconnect::Reconnecting;
use crate::sys::{Interest, PeerSocket};
use crate::units::Moment;

static REPLY: [u8; 1 << 16] = [0; 1 << 16];

pub(super) struct Response {
    /// Nothing is answered once the stream has ended.
    stream: Weak<Reconnecting>,
    unread: usize,
    /// When the reply is due, once the request is whole.
    due: Option<Moment>,
    writing: bool,
    unwritten: usize,
}

impl Response {
    /// `read` bytes of the request have told what it is.
    pub fn new(stream: &Arc<Reconnecting>, read: usize) -> Self {
        let (unread, unwritten) =
            (stream.request.as_usize().saturating_sub(read), stream.replies.size.as_usize());
        Self { stream: Arc::downgrade(stream), unread, due: None, writing: false, unwritten }
    }

    pub fn interest(&self) -> Interest {
        if self.writing { Interest::Write } else { Interest::Read }
    }

    /// When a reply that is being held is due.
    pub fn held_until(&self) -> Option<Moment> {
        self.due.filter(|_| !self.writing)
    }

    /// Goes on until the reply is written. `WouldBlock` asks for another step.
    pub fn step(&mut self, socket: &PeerSocket, now: Moment, buffer: &mut [u8]) -> io::Result<()> {
        let stream = self.stream.upgrade().ok_or(io::ErrorKind::ConnectionAborted)?;
        while self.unread > 0 {
            let wanted = self.unread.min(buffer.len());
            match socket.receive(&mut buffer[..wanted])? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                length => self.unread -= length,
            }
        }
        if now < *self.due.get_or_insert(now + stream.replies.hold) {
            // A client that closes, or says more, would keep the listener awake.
            return socket.receive(buffer).and(Err(io::ErrorKind::InvalidData.into()));
        }
        self.writing = true;
        while self.unwritten > 0 {
            self.unwritten -= socket.send_before_close(&REPLY[..self.unwritten.min(REPLY.len())])?;
        }
        stream.answered.fetch_add(1, Ordering::Relaxed);
        Ok(())
    }
}
