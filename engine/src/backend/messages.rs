//! Cuts a batch of datagrams into messages, for both Linux backends. With GSO a message holds many.

use std::io;
use std::sync::OnceLock;

use super::interface::{Capabilities, Footprint, Rejected, Work};
use crate::plan::MAX_BLOCK;
use crate::sys::{PeerSocket, cmsg, empty_message, fast};

/// The most payload in one GSO send.
const MAX_GSO_BYTES: usize = 65_507;
const MAX_SEGMENTS: usize = 128;
/// The limit of kernels before 6.9.
const OLD_MAX_SEGMENTS: usize = 64;
/// Kernels before 5.16 count the IP and UDP headers against that limit.
const HEADERS: usize = 48;
pub(super) const MAX_MESSAGES: usize = 32;
/// A batch has one time stamp, so a long one shows as jitter. A core sends this many in about a millisecond.
const MAX_BATCH: usize = 1024;

/// Where the kernel is told to put TCP data that it discards. It is never read, and stays unmapped.
pub(super) fn sink() -> *mut u8 {
    static SINK: OnceLock<usize> = OnceLock::new();
    *SINK.get_or_init(|| vec![0u8; MAX_BLOCK.as_usize()].leak().as_mut_ptr() as usize) as *mut u8
}

pub(super) struct Messages {
    size: usize,
    /// The datagrams that the kernel takes in a message; 1 without GSO.
    segments: usize,
    /// The most that the sender wants in one.
    wanted_segments: usize,
    batch_bytes: usize,
    /// A sandbox that only imitates Linux has no GSO, and may send a corked datagram at once.
    can_cork: bool,
    refusal: Option<String>,
    control: cmsg::Buffer,
    pieces: Vec<libc::iovec>,
    headers: Vec<libc::mmsghdr>,
}

impl Messages {
    pub fn new(socket: &PeerSocket, work: Work, footprint: Footprint) -> Self {
        let (size, offload, sole_sender, room) = match work {
            Work::SendDatagrams { size, offload, sole_sender } => (size, offload, sole_sender, MAX_MESSAGES),
            _ => (1, false, false, 0),
        };
        let has_gso = room > 0 && fast::can_segment(&socket.raw);
        let able = offload && has_gso;
        Self {
            size,
            segments: if able { (MAX_GSO_BYTES / size).clamp(1, MAX_SEGMENTS) } else { 1 },
            wanted_segments: MAX_SEGMENTS,
            // A batch has one time stamp, and without offloads each datagram is to have its own.
            batch_bytes: if offload { footprint.batch_bytes() } else { size },
            can_cork: has_gso && sole_sender,
            refusal: (offload && !able).then(|| "this kernel has no UDP GSO".to_owned()),
            control: cmsg::Buffer::default(),
            pieces: Vec::with_capacity(room),
            headers: Vec::with_capacity(room),
        }
    }

    pub fn capabilities(&self) -> Capabilities {
        Capabilities { corks: self.can_cork, takes_joined: true, own_buffer: None }
    }

    pub fn batch_limit(&self) -> usize {
        let segments = self.message_limit();
        segments * ((self.batch_bytes / self.size).min(MAX_BATCH) / segments).clamp(1, MAX_MESSAGES)
    }

    pub fn message_limit(&self) -> usize {
        self.segments.min(self.wanted_segments)
    }

    pub fn limit_messages(&mut self, datagrams: usize) {
        self.wanted_segments = datagrams.max(1);
    }

    pub fn segmentation(&self) -> Result<bool, String> {
        self.refusal.clone().map_or(Ok(self.segments > 1), Err)
    }

    /// Sends `batch` through `transmit`, which returns how many of the messages the kernel took.
    /// The messages point into `batch` and `self`, and are good only during that call.
    pub fn send(
        &mut self,
        batch: &[u8],
        size: usize,
        mut transmit: impl FnMut(&mut [libc::mmsghdr]) -> io::Result<usize>,
    ) -> Result<usize, Rejected> {
        let (datagrams, allowed) = (batch.len().div_ceil(size), self.segments);
        let mut gave_way_to = None;
        loop {
            // A mix has datagrams that are larger than its mean.
            let segments = self.message_limit().min((MAX_GSO_BYTES / size).max(1));
            self.cut(batch, size, size * segments);
            let in_first = segments.min(datagrams);
            match transmit(&mut self.headers) {
                Ok(messages) => return Ok((messages * in_first).min(datagrams)),
                Err(error) if in_first > 1 && self.give_way(&error, in_first) => {
                    gave_way_to = error.raw_os_error();
                }
                Err(error) => {
                    // A lone datagram fares no better, as on a blackhole route, so GSO was not the cause.
                    if gave_way_to == Some(libc::EINVAL) && error.raw_os_error() == gave_way_to {
                        (self.segments, self.refusal) = (allowed, None);
                    }
                    return Err(Rejected { error, datagrams: in_first });
                }
            }
        }
    }

    fn cut(&mut self, batch: &[u8], size: usize, length: usize) {
        let control = self.control.write(libc::SOL_UDP, libc::UDP_SEGMENT, size as u16);
        self.pieces.clear();
        self.pieces.extend(
            batch.chunks(length).take(MAX_MESSAGES).map(|piece| libc::iovec {
                iov_base: piece.as_ptr().cast_mut().cast(),
                iov_len: piece.len(),
            }),
        );
        self.headers.clear();
        self.headers.extend(self.pieces.iter_mut().map(|piece| {
            let mut msg_hdr = empty_message();
            if piece.iov_len > size {
                msg_hdr.msg_control = control.as_ptr().cast_mut().cast();
                msg_hdr.msg_controllen = control.len() as _;
            }
            (msg_hdr.msg_iov, msg_hdr.msg_iovlen) = (piece, 1);
            libc::mmsghdr { msg_hdr, msg_len: 0 }
        }));
    }

    /// Asks less of GSO if `error` is its refusal. Some drivers refuse only at send time, and a
    /// datagram above the MTU is refused although it can be sent alone, in fragments.
    #[cold]
    fn give_way(&mut self, error: &io::Error, attempted: usize) -> bool {
        let beside_headers = OLD_MAX_SEGMENTS - HEADERS.div_ceil(self.size);
        match error.raw_os_error() {
            Some(libc::EINVAL) if attempted > OLD_MAX_SEGMENTS => self.segments = OLD_MAX_SEGMENTS,
            Some(libc::EINVAL) if attempted > beside_headers => self.segments = beside_headers,
            Some(libc::EMSGSIZE) => self.refuse("the datagrams are larger than the MTU".to_owned()),
            Some(libc::EINVAL | libc::EIO | libc::EOPNOTSUPP) => {
                self.refuse(format!("a send failed: {error}"))
            }
            _ => return false,
        }
        true
    }

    fn refuse(&mut self, why: String) {
        (self.segments, self.refusal) = (1, Some(why));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends 200 datagrams to a kernel that fails a message of more than `most` bytes with `errno`.
    fn send_against(size: usize, most: usize, errno: i32) -> (usize, usize, bool) {
        let socket = PeerSocket::new(std::net::UdpSocket::bind("127.0.0.1:0").unwrap().into()).unwrap();
        let mut messages = Messages::new(
            &socket,
            Work::SendDatagrams { size, offload: true, sole_sender: true },
            Footprint::Full,
        );
        (messages.segments, messages.refusal) = (MAX_SEGMENTS.min(MAX_GSO_BYTES / size), None);
        let sent = messages.send(&vec![0; size * 200], size, |headers| {
            // SAFETY: each header points to its one piece during this call.
            if unsafe { (*headers[0].msg_hdr.msg_iov).iov_len } > most {
                return Err(io::Error::from_raw_os_error(errno));
            }
            Ok(headers.len())
        });
        (sent.unwrap(), messages.segments, messages.refusal.is_some())
    }

    #[test]
    fn an_old_kernel_gets_64_segments() {
        assert_eq!(send_against(64, 64 * 64, libc::EINVAL), (200, 64, false));
    }

    #[test]
    fn a_kernel_that_counts_the_headers_keeps_gso() {
        for (size, segments) in [(12, 60), (16, 61), (47, 62), (64, 63), (1010, 63), (1470, 44)] {
            for headers in [28, 48] {
                assert_eq!(send_against(size, 64 * size - headers, libc::EINVAL), (200, segments, false));
            }
        }
    }

    #[test]
    fn a_refusal_at_send_time_turns_gso_off_and_shows() {
        for errno in [libc::EIO, libc::EINVAL, libc::EMSGSIZE] {
            assert_eq!(send_against(64, 64, errno), (MAX_MESSAGES, 1, true));
        }
    }
}
