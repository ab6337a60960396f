//! Has the kernel build a paced datagram early, so that little is left to do, and to vary, when it is due.

use std::io;
use std::time::Duration;

use crate::backend::DatagramBackend;
use crate::backend::stream_io::{StreamIo, StreamSocket};
use crate::units::Moment;

/// A corked datagram carries the time that it is due. One that is later than this is built anew.
const STALE: Duration = Duration::from_micros(2);
const SHORTEST_LEAD: Duration = Duration::from_micros(12);
const LONGEST_LEAD: Duration = Duration::from_micros(50);

#[derive(Debug, Default)]
pub(super) struct Cork {
    holds_datagram: bool,
    /// What corking has lately taken.
    cost: Duration,
}

impl Cork {
    /// How early to cork a datagram, where the gap allows. The later, the warmer the caches are for its release.
    #[inline]
    pub fn lead(&self) -> Duration {
        (self.cost * 3 + STALE * 2).clamp(SHORTEST_LEAD, LONGEST_LEAD)
    }

    /// Whether corking would leave a datagram on time that is due after `wait`.
    #[inline]
    pub fn fits(&mut self, wait: Duration) -> bool {
        let fits = wait > self.cost * 2 + STALE;
        if !fits {
            // One slow turn must not end corking for good.
            self.cost -= self.cost / 256;
        }
        fits
    }

    #[inline]
    pub fn hold(&mut self, io: &mut StreamIo<'_, impl DatagramBackend>, datagram: &[u8]) -> io::Result<()> {
        let began = io.clock.now();
        io.backend.cork(datagram)?;
        self.cost = (self.cost * 7 + io.clock.now().since(began).min(LONGEST_LEAD)) / 8;
        self.holds_datagram = true;
        Ok(())
    }

    /// Spins until `due`, and returns the time.
    #[inline]
    pub fn wait(&mut self, io: &mut StreamIo<'_, impl DatagramBackend>, due: Moment) -> Moment {
        let from = io.clock.now();
        let now = io.clock.spin(from, due);
        if now.since(due) > STALE && self.release() {
            take_back(&mut io.backend, io.socket);
            return io.clock.now();
        }
        now
    }

    /// Whether the kernel holds a datagram. If so, the caller lets it go.
    #[inline]
    pub fn release(&mut self) -> bool {
        std::mem::take(&mut self.holds_datagram)
    }
}

/// The only way to discard a corked datagram is to make it too long.
#[cold]
fn take_back(backend: &mut impl DatagramBackend, socket: StreamSocket<'_>) {
    static TOO_LONG: [u8; u16::MAX as usize] = [0; u16::MAX as usize];
    let _ = backend.cork(&TOO_LONG);
    // An ICMP error that goes with the one just queued comes again for the next datagram.
    socket.take_queued_error();
}

#[cfg(all(test, uring))]
mod tests {
    use super::*;
    use crate::backend::{Backend, BackendUser, Footprint, Opened, Work};
    use crate::plan::BackendKind;
    use std::net::UdpSocket;

    struct Rehearsal<'a>(StreamSocket<'a>);

    impl BackendUser for Rehearsal<'_> {
        type Output = ();

        fn run(self, mut backend: impl Backend, _: BackendKind) {
            assert!(backend.capabilities().corks);
            backend.cork(b"stale").unwrap();
            take_back(&mut backend, self.0);
            backend.cork(b"corked").unwrap();
            assert_eq!(backend.send_batch(&[], 6).unwrap(), 1);
            assert_eq!(backend.send_batch(b"direct", 6).unwrap(), 1);
        }
    }

    #[test]
    #[ignore = "needs io_uring and IPv6"]
    fn a_corked_datagram_leaves_once_and_one_taken_back_leaves_no_trace() {
        for kind in [BackendKind::Uring, BackendKind::Mmsg] {
            for address in ["127.0.0.1:0", "[::1]:0"] {
                let (sender, receiver) =
                    (UdpSocket::bind(address).unwrap(), UdpSocket::bind(address).unwrap());
                sender.connect(receiver.local_addr().unwrap()).unwrap();
                receiver.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
                let sender = crate::sys::PeerSocket::new(sender.into()).unwrap();
                let socket = StreamSocket::new(&sender);
                socket.report_local_drops(true);
                let work = Work::SendDatagrams { size: 6, offload: true, sole_sender: true };
                Opened::new(kind, &sender, work, Footprint::Full).unwrap().hand_to(Rehearsal(socket));
                for expected in [b"corked", b"direct"] {
                    let mut received = [0; 99];
                    let length = receiver.recv(&mut received).unwrap();
                    assert_eq!(&received[..length], expected);
                }
                assert!(socket.take_queued_error().is_none());
            }
        }
    }
}
