//! The seam: all that a stream's loop can ask of its socket, its clock and its core.

use std::io::{self, IoSlice};
use std::net::Shutdown;
use std::time::Duration;

use super::interface::{DatagramBackend, MAX_MESSAGE};
use crate::error::Result;
use crate::net::Connecting;
use crate::plan::{Dial, EngineOptions, Spin};
use crate::stats::Stalls;
use crate::sys::clock::{self, Clock};
use crate::sys::cores::CpuAssignment;
use crate::sys::{self, Interest, PeerSocket, fast};
use crate::units::{ByteCount, Moment, WallOffset};

pub(crate) use crate::sys::clock::ArrivalClock;
pub(crate) use crate::sys::{
    OUT_OF_BUFFERS_IS_A_DROP, TIMER_SLACK_GROWS, TcpState, Truncation, describe_error, is_out_of_buffers,
    is_too_long, is_transient, may_write_again,
};

/// Its parts are borrowed singly, since the clock is read while the backend hands over a batch.
pub(crate) struct StreamIo<'a, B> {
    pub backend: B,
    pub socket: StreamSocket<'a>,
    pub clock: &'a mut StreamClock,
}

impl<B: DatagramBackend> StreamIo<'_, B> {
    /// Waits after a send of datagrams that failed with `WouldBlock`.
    pub fn wait_for_room(&mut self, timeout: Duration) -> io::Result<()> {
        self.backend.wait_for_room(self.socket.0, timeout)
    }
}

/// A thread's time: reading it, letting it pass, and sharing it with other threads.
pub(crate) struct StreamClock {
    clock: Clock,
    cpu: CpuAssignment,
    pub wall: WallOffset,
    pub realtime: bool,
    pub busy_poll: bool,
    pub spin: Spin,
    /// The time on the core that was not work.
    pub spun: Duration,
    pub stalls: Stalls,
}

impl StreamClock {
    pub fn new(cpu: CpuAssignment, &EngineOptions { realtime, busy_poll, spin, .. }: &EngineOptions) -> Self {
        let (clock, wall) = (Clock::default(), clock::wall_offset());
        Self { clock, cpu, wall, realtime, busy_poll, spin, spun: Duration::ZERO, stalls: Stalls::default() }
    }

    #[inline]
    pub fn now(&mut self) -> Moment {
        self.clock.now()
    }

    pub fn sleep(&self, time: Duration) {
        std::thread::sleep(time);
    }

    /// Spins until `due`, and returns the time.
    #[inline]
    pub fn spin(&mut self, from: Moment, due: Moment) -> Moment {
        let mut now = from;
        while now < due {
            now = self.now();
        }
        self.spun += now.since(from);
        self.stalls.spun(due, now);
        now
    }

    pub fn yield_core(&self) {
        std::thread::yield_now();
    }

    #[inline]
    pub fn may_spin(&self) -> bool {
        self.stalls.allow_spinning() && self.cpu.may_spin && self.spin != Spin::Never
    }

    #[inline]
    pub fn threads_per_core(&self) -> u32 {
        self.cpu.threads_per_core as u32
    }

    /// The longest that the thread waits before it looks at its orders. Many threads that each woke as often as one
    /// would take the cores from the traffic.
    #[inline]
    pub fn tick(&self) -> Duration {
        Duration::from_millis(10) * self.threads_per_core().min(10)
    }
}

/// A socket's state and options, and the few sends that need no backend.
#[derive(Clone, Copy)]
pub(crate) struct StreamSocket<'a>(&'a PeerSocket);

impl<'a> StreamSocket<'a> {
    pub fn new(socket: &'a PeerSocket) -> Self {
        Self(socket)
    }

    /// Whether it is a listener's, which other streams use too.
    #[inline]
    pub fn is_shared(self) -> bool {
        self.0.route.is_some()
    }

    pub fn send(self, datagram: &[u8]) -> io::Result<usize> {
        self.0.send(datagram)
    }

    /// Sends a datagram of `length` bytes, which are zeros behind `head`.
    pub fn send_padded(self, head: &[u8], length: usize) -> io::Result<usize> {
        static ZEROS: [u8; MAX_MESSAGE] = [0; MAX_MESSAGE];
        self.0.send_parts(&[IoSlice::new(head), IoSlice::new(&ZEROS[head.len()..length])])
    }

    pub fn send_all(self, bytes: &[u8], timeout: Duration) -> io::Result<()> {
        self.0.send_all(bytes, timeout)
    }

    pub fn wait_for_room(self, timeout: Duration) -> io::Result<bool> {
        self.0.wait(Interest::Write, timeout)
    }

    pub fn is_closed(self) -> bool {
        self.0.peek(&mut [0]).map_or_else(|error| !is_transient(&error), |length| length == 0)
    }

    pub fn half_close(self) -> io::Result<()> {
        self.0.raw.shutdown(Shutdown::Write)
    }

    /// Sends a last short segment that would wait for an acknowledgement. Without it, the segment only leaves later.
    pub fn push(self) {
        let _ = self.0.raw.set_tcp_nodelay(true);
    }

    pub fn reset_on_close(self) {
        self.0.reset_on_close();
    }

    pub fn tcp_state(self) -> Option<TcpState> {
        sys::tcp_state(&self.0.raw)
    }

    pub fn mss(self) -> Option<ByteCount> {
        sys::mss(&self.0.raw).or_else(|| Some(self.tcp_state()?.mss)).filter(|mss| mss.0 > 0)
    }

    pub fn unacknowledged(self) -> Option<ByteCount> {
        sys::unacknowledged(&self.0.raw)
    }

    pub fn drops(self) -> Option<u64> {
        fast::socket_drops(&self.0.raw)
    }

    pub fn take_error(self) -> Option<io::Error> {
        self.0.raw.take_error().ok().flatten()
    }

    pub fn take_queued_error(self) -> Option<io::Error> {
        fast::take_queued_error(&self.0.raw)
    }

    pub fn receive_buffer(self) -> ByteCount {
        ByteCount(self.0.raw.recv_buffer_size().unwrap_or(0) as u64)
    }

    pub fn send_buffer(self) -> io::Result<usize> {
        self.0.raw.send_buffer_size()
    }

    pub fn set_send_buffer(self, size: usize) -> io::Result<()> {
        self.0.raw.set_send_buffer_size(size)
    }

    pub fn limit_unsent(self, size: Option<ByteCount>) {
        sys::limit_unsent(&self.0.raw, size);
    }

    pub fn set_rcvlowat(self, size: ByteCount) -> bool {
        fast::set_rcvlowat(&self.0.raw, size)
    }

    pub fn acknowledge_at_once(self) {
        sys::acknowledge_at_once(&self.0.raw);
    }

    pub fn stamp_arrivals(self) -> bool {
        sys::stamp_arrivals(&self.0.raw)
    }

    pub fn report_marks(self) -> bool {
        sys::report_marks(&self.0.raw, self.0.raw.local_addr().is_ok_and(|address| address.is_ipv6()))
    }

    pub fn report_overflows(self) -> bool {
        sys::report_overflows(&self.0.raw)
    }

    pub fn report_local_drops(self, on: bool) -> bool {
        fast::report_local_drops(&self.0.raw, on)
    }

    pub fn truncate_batches(self, truncation: Truncation) -> io::Result<()> {
        fast::truncate_batches(&self.0.raw, truncation)
    }
}

/// A connection for one request. Its first write waits for the handshake.
pub(crate) struct RequestSocket(PeerSocket);

impl Drop for RequestSocket {
    /// A close in good order would hold a port for a minute, at one end or the other, and in every NAT between.
    fn drop(&mut self) {
        self.0.reset_on_close();
    }
}

impl RequestSocket {
    pub fn open(dial: &Dial) -> Result<Self> {
        Connecting::begin(dial).map(|connecting| Self(connecting.into_socket()))
    }

    pub fn is_connected(&self) -> bool {
        self.0.raw.peer_addr().is_ok()
    }

    pub fn may_have_retransmitted(&self) -> bool {
        sys::tcp_state(&self.0.raw).is_none_or(|state| state.retransmits > 0)
    }

    pub fn write(&self, bytes: &[u8], timeout: Duration) -> io::Result<usize> {
        self.0.with_timeout(Interest::Write, timeout, || match self.0.send(bytes) {
            // That is how the BSDs and Windows tell of a handshake that is under way, or that has failed.
            Err(error) if error.kind() == io::ErrorKind::NotConnected => {
                Err(self.0.raw.take_error()?.unwrap_or(io::ErrorKind::WouldBlock.into()))
            }
            result => result,
        })
    }

    pub fn read(&self, buffer: &mut [u8], timeout: Duration) -> io::Result<usize> {
        self.0.with_timeout(Interest::Read, timeout, || self.0.receive(buffer))
    }
}
