//! Receives a socket's datagrams from the ring that the program fills, and from the socket those that it lets pass:
//! fragments, and what came before the stream began.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use aya::maps::{Array, Map, MapData, RingBuf};
use aya_obj::generated::bpf_map_type;

use super::attachment::{Attachment, cause_of, create_map};
use super::frame::{UdpFlow, Unframer};
use super::joined::{Datagrams, Joined};
use super::program::{Record, Tap};
use super::{RingOptions, flow_from};
use crate::backend::{Footprint, MAX_MESSAGE, Message};
use crate::report::EngineReport;
use crate::sys::{self, Ancillary, Envelope, PeerSocket, check, clock};
use crate::units::Stamp;

/// It holds 6 ms of the smallest frames at 10 Gbit/s.
const RING: usize = 8 << 20;
const SMALL_RING: usize = 1 << 20;
/// A ring is a whole number of pages, on any machine.
const LEAST_RING: usize = 64 << 10;
const LARGEST_RING: usize = 32 << 20;
/// Datagrams between two looks at the clock and the orders.
const BATCH: usize = 1024;
/// A larger change of the wall clock against the monotonic one is a step, and not noise.
const CLOCK_STEP_NANOS: i64 = 100_000;

pub(super) struct Receiver {
    attachment: Arc<Attachment>,
    flow: UdpFlow,
    unframer: Unframer,
    ring: RingBuf<MapData>,
    pub ring_bytes: usize,
    drop_counter: Array<MapData, u64>,
    /// Its value when the loop last heard of it.
    drops_told: u64,
    /// What has been read from the ring since then.
    bytes_read: usize,
    joins: bool,
    joined: Joined,
    context: Context,
    socket: PeerSocket,
    scratch: Vec<u8>,
    /// What `scratch` holds, while older frames are in the ring.
    held: Option<Envelope>,
    /// The frames taken in the driver, and those of them with a wrong length or checksum.
    pub taken: u64,
    pub damaged: u64,
    from_socket: u64,
}

/// What a message tells besides what its frames do.
struct Context {
    /// The drops before the latest frame, and before the latest datagram from the socket.
    ring_drops: u32,
    socket_drops: u32,
    /// The wall clock less `CLOCK_MONOTONIC`, in nanoseconds.
    wall_offset: i64,
}

impl Context {
    fn drops(&self) -> u32 {
        self.ring_drops.wrapping_add(self.socket_drops)
    }

    /// Inlined, the accounting would take the registers of the loop that joins.
    #[inline(never)]
    fn hand_over(&self, datagrams: Option<Datagrams<'_>>, each: &mut impl FnMut(Message<'_>)) {
        let Some(Datagrams { bytes, size, tos, arrived }) = datagrams else { return };
        let ancillary = Ancillary {
            stamp: Some(Stamp(arrived + self.wall_offset)),
            segment: (bytes.len() > size).then_some(size),
            tos: Some(tos),
            drops: self.drops(),
            ..Ancillary::default()
        };
        each(Message { bytes, ancillary });
    }
}

fn monotonic() -> i64 {
    // SAFETY: a `timespec` of zeros is valid.
    let mut time: libc::timespec = unsafe { std::mem::zeroed() };
    // SAFETY: the kernel fills `time`, and every Linux has this clock.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &raw mut time) };
    crate::units::nanos(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

fn wall_offset() -> i64 {
    let (monotonic, wall) = clock::simultaneous(monotonic, clock::wall);
    wall.0 - monotonic
}

impl Receiver {
    pub fn open(
        attachment: Arc<Attachment>,
        socket: &PeerSocket,
        RingOptions { footprint, fixed_buffer, joins }: RingOptions,
    ) -> io::Result<Self> {
        let ring_bytes = match footprint {
            _ if fixed_buffer => {
                socket.raw.recv_buffer_size()?.clamp(LEAST_RING, LARGEST_RING).next_power_of_two()
            }
            Footprint::Full => RING,
            Footprint::Small | Footprint::Least => SMALL_RING,
        };
        let (ring, ring_descriptor) = create_map(bpf_map_type::BPF_MAP_TYPE_RINGBUF, 0, ring_bytes as u32)?;
        let (counter, counter_descriptor) = create_map(bpf_map_type::BPF_MAP_TYPE_ARRAY, 8, 1)?;
        let outgoing = flow_from(socket)?;
        let flow = UdpFlow { from: outgoing.to, to: outgoing.from };
        let receiver = Self {
            attachment,
            flow,
            unframer: Unframer::new(flow),
            ring: Map::RingBuf(ring).try_into().map_err(cause_of)?,
            ring_bytes,
            drop_counter: Map::Array(counter).try_into().map_err(cause_of)?,
            drops_told: 0,
            bytes_read: 0,
            joins,
            joined: Joined::new(),
            context: Context { ring_drops: 0, socket_drops: 0, wall_offset: wall_offset() },
            socket: socket.clone(),
            scratch: vec![0; MAX_MESSAGE],
            held: None,
            taken: 0,
            damaged: 0,
            from_socket: 0,
        };
        receiver.attachment.add(Tap { flow, ring: ring_descriptor, drops: counter_descriptor })?;
        Ok(receiver)
    }

    #[inline]
    pub fn receive_batch(
        &mut self,
        timeout: Duration,
        mut each: impl FnMut(Message<'_>),
    ) -> io::Result<bool> {
        let mut may_wait = !timeout.is_zero();
        loop {
            match self.merge(&mut each)? {
                0 if std::mem::take(&mut may_wait) => self.wait(timeout)?,
                0 => return Err(io::ErrorKind::WouldBlock.into()),
                count => return Ok(count == BATCH),
            }
        }
    }

    /// Hands over what the ring and the socket have, in the order of arrival, and returns how many that was.
    #[inline]
    fn merge(&mut self, each: &mut impl FnMut(Message<'_>)) -> io::Result<usize> {
        let mut count = 0;
        while count < BATCH {
            let now = monotonic();
            if (clock::wall().0 - now - self.context.wall_offset).abs() > CLOCK_STEP_NANOS {
                self.context.wall_offset = wall_offset();
            }
            if self.held.is_none() {
                match sys::receive_message(&self.socket.raw, &mut self.scratch) {
                    Ok(envelope) => self.held = Some(envelope),
                    Err(error) if sys::is_transient(&error) => {}
                    Err(error) => return Err(error),
                }
            }
            // A later frame may have an older datagram before it in the socket.
            let horizon = match &self.held {
                Some(held) => {
                    held.ancillary.stamp.map_or(i64::MIN, |stamp| stamp.0 - self.context.wall_offset)
                }
                None => now,
            };
            count += self.read_ring(horizon, BATCH - count, each);
            let Some(held) = self.held.take_if(|_| count < BATCH) else { break };
            self.context.socket_drops = held.ancillary.drops;
            let drops = self.context.drops();
            each(Message {
                bytes: &self.scratch[..held.len],
                ancillary: Ancillary { drops, ..held.ancillary },
            });
            self.from_socket += 1;
            count += 1;
        }
        Ok(count)
    }

    /// Hands over up to `most` frames that arrived by `horizon`, and returns how many it read.
    #[inline(never)]
    fn read_ring(&mut self, horizon: i64, most: usize, each: &mut impl FnMut(Message<'_>)) -> usize {
        let mut count = 0;
        while count < most {
            let Some(item) = self.ring.next() else { break };
            let Some(record) = Record::read(&item) else { continue };
            if record.arrived > horizon {
                // Dropping it would take it off the ring.
                std::mem::forget(item);
                break;
            }
            count += 1;
            self.bytes_read += item.len();
            if let Some((bytes, tos)) = self.unframer.read_smallest(record.frame)
                && self.joined.append(bytes, tos, record.arrived)
            {
                continue;
            }
            let Some((bytes, tos)) = self.unframer.read(record.frame) else {
                self.damaged += 1;
                continue;
            };
            if self.joined.append(bytes, tos, record.arrived) {
                continue;
            }
            self.context.hand_over(self.joined.take(), each);
            // Two cores may write their records in another order than they read the count.
            if record.drops.wrapping_sub(self.context.ring_drops) as i32 > 0 {
                self.context.ring_drops = record.drops;
            }
            if !(self.joins && self.joined.begin(bytes, tos, record.arrived)) {
                let alone = Datagrams { bytes, size: bytes.len(), tos, arrived: record.arrived };
                self.context.hand_over(Some(alone), each);
            }
        }
        self.context.hand_over(self.joined.take(), each);
        self.taken += count as u64;
        count
    }

    fn wait(&self, timeout: Duration) -> io::Result<()> {
        let entry = |fd: RawFd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 };
        let mut entries = [entry(self.ring.as_raw_fd()), entry(self.socket.raw.as_raw_fd())];
        let millis = timeout.as_micros().div_ceil(1000) as libc::c_int;
        // SAFETY: the pointer and the count describe `entries`.
        check(unsafe { libc::poll(entries.as_mut_ptr(), entries.len() as libc::nfds_t, millis) }).map(drop)
    }

    /// A ring that has overflowed is read whole afterwards, so the counter is worth a call only that often.
    #[inline]
    pub fn take_drops(&mut self) -> u64 {
        if self.bytes_read < self.ring_bytes / 4 {
            return 0;
        }
        self.bytes_read = 0;
        let drops = self.drop_counter.get(&0, 0).unwrap_or(self.drops_told);
        let new = drops - std::mem::replace(&mut self.drops_told, drops);
        self.taken += new;
        new
    }

    pub fn finish(&mut self) {
        self.bytes_read = self.ring_bytes;
    }

    pub fn describe(&self, report: &mut EngineReport) {
        report.offload = self.joins;
        if self.from_socket > self.taken {
            let note = "most datagrams came through the socket and not XDP: they are fragments, came by another \
                        interface, or came before the stream began";
            report.fallbacks.push(note.to_owned());
            report.declined.push(note.to_owned());
        }
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.attachment.remove(self.flow, self.ring.as_raw_fd());
    }
}
