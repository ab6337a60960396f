//! An AF_XDP socket on one of a card's transmit queues, with its frames.

use std::io;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use xdp::slab::Slab;
use xdp::socket::{PollTimeout, XdpSocket, XdpSocketBuilder};
use xdp::umem::{FrameSize, UmemCfgBuilder};
use xdp::{CompletionRing, Packet, RingConfigBuilder, Umem, WakableFillRing, WakableTxRing};

use super::attachment::cause_of;
use super::frame::{ETHERNET_LEN, SMALLEST_HEADERS, SMALLEST_PAYLOAD, Template, VLAN_LEN};
use crate::lock::lock;
use crate::sys::next_hop::Link;
use crate::sys::{check, query_nic, transmit_queues};

const TX_RING: u32 = 1024;
/// Enough to fill that ring and the card's own behind it.
const TX_FRAMES: u32 = 2 * TX_RING;
/// What the kernel keeps for itself of each frame's memory.
const HEADROOM: usize = 256;
/// Above this, a frame that the card receives needs more than one buffer.
const LARGEST_ZERO_COPY_MTU: usize = 3000;
/// In copy mode a call sends at most this many frames.
const COPIED_IN_ONE_CALL: usize = 32;
/// The kernel frees a queue some time after its socket has closed.
const RELEASE_WAIT: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_micros(20);

pub(super) struct TransmitQueue {
    number: u32,
    /// Why the kernel copies each frame, if it does.
    pub copies: Option<String>,
    pub longest_frame: usize,
    /// The frames that have been queued, and that the driver has not handed back.
    in_flight: usize,
    /// The frames that the interface has refused.
    pub dropped: u64,
    transmit: WakableTxRing,
    completions: CompletionRing,
    _fill: WakableFillRing,
    socket: XdpSocket,
    memory: Umem,
}

/// A card's queues. One that a stream has left stays bound for the next: binding and unbinding restart a queue, and
/// would lose the frames of other streams.
#[derive(Default)]
pub(super) struct Queues(Mutex<BoundQueues>);

#[derive(Default)]
struct BoundQueues {
    numbers: Vec<u32>,
    idle: Vec<TransmitQueue>,
}

impl Queues {
    /// Binds up to `wanted` queues while no frame of a test can be in them. Copy mode restarts no queue, so it can wait. So
    /// can an error, until a stream needs the queue.
    pub fn bind_ahead(&self, card: &Link, wanted: u32) {
        if card.mtu > LARGEST_ZERO_COPY_MTU {
            return;
        }
        let mut bound = lock(&self.0);
        for number in 0.. {
            if bound.numbers.len() >= wanted as usize {
                break;
            }
            if bound.numbers.contains(&number) {
                continue;
            }
            match TransmitQueue::bind(card, number, None) {
                Ok(queue) => {
                    bound.numbers.push(number);
                    bound.idle.insert(0, queue);
                }
                Err(error) if error.raw_os_error() == Some(libc::EBUSY) => {}
                Err(_) => break,
            }
        }
    }

    pub fn take(&self, card: &Link) -> io::Result<TransmitQueue> {
        let mut bound = lock(&self.0);
        if let Some(queue) = bound.idle.pop() {
            return Ok(queue);
        }
        if let Some(queues @ 1..) = transmit_queues(&card.name)
            && bound.numbers.len() >= queues as usize
        {
            return Err(none_is_free(&card.name, queues));
        }
        let began = Instant::now();
        let (mut number, mut busy) = (0, 0);
        loop {
            if !bound.numbers.contains(&number) {
                match TransmitQueue::open(card, number) {
                    Ok(queue) => {
                        bound.numbers.push(number);
                        return Ok(queue);
                    }
                    Err(error) if error.raw_os_error() == Some(libc::EBUSY) => busy += 1,
                    Err(error) if error.raw_os_error() != Some(libc::EINVAL) => return Err(error),
                    // That was one past the last queue.
                    Err(_) if busy > 0 && began.elapsed() < RELEASE_WAIT => {
                        std::thread::sleep(RELEASE_WAIT / 20);
                        (number, busy) = (0, 0);
                        continue;
                    }
                    Err(_) => return Err(none_is_free(&card.name, number)),
                }
            }
            number += 1;
        }
    }

    pub fn give_back(&self, queue: TransmitQueue) {
        let mut bound = lock(&self.0);
        if queue.in_flight == 0 {
            bound.idle.push(queue);
        } else {
            // Its frames must not leave during another test.
            bound.numbers.retain(|&number| number != queue.number);
        }
    }
}

/// Its kind sends the stream to a socket backend, so that a search over many flows still runs.
fn none_is_free(name: &str, queues: u32) -> io::Error {
    let why = format!(
        "each sending stream needs a transmit queue, and {name} has only {queues}, so the other streams use \
         sockets; `ethtool -L {name}` adds queues"
    );
    io::Error::new(io::ErrorKind::OutOfMemory, why)
}

/// A batch as the ring takes it. Each frame is built only once the ring has room for it.
struct Unbuilt<'a, const SMALLEST: bool> {
    payloads: &'a [u8],
    template: Template<'a>,
    memory: &'a mut Umem,
}

impl<const SMALLEST: bool> Slab for Unbuilt<'_, SMALLEST> {
    fn available(&self) -> usize {
        0
    }

    fn len(&self) -> usize {
        (self.payloads.len() / self.template.payload_len).min(self.memory.allocatable())
    }

    fn is_empty(&self) -> bool {
        self.len() == 0
    }

    fn push_front(&mut self, packet: Packet) -> Option<Packet> {
        Some(packet)
    }

    #[inline(always)]
    fn pop_back(&mut self) -> Option<Packet> {
        let (headers, payload_len) = match self.template {
            Template { headers, .. } if SMALLEST => (headers.get(..SMALLEST_HEADERS - 2)?, SMALLEST_PAYLOAD),
            Template { headers, payload_len, .. } => (headers, payload_len),
        };
        let (payload, rest) = self.payloads.split_at_checked(payload_len)?;
        self.payloads = rest;
        // SAFETY: the packet goes straight into the ring, which is dropped before the memory.
        let mut packet = unsafe { self.memory.alloc() }?;
        packet.append(headers).ok()?;
        packet.append(&self.template.checksum(payload)).ok()?;
        packet.append(payload).ok()?;
        Some(packet)
    }
}

impl TransmitQueue {
    fn open(card: &Link, number: u32) -> io::Result<Self> {
        let why = if card.mtu > LARGEST_ZERO_COPY_MTU {
            format!("zero copy needs an MTU of at most {LARGEST_ZERO_COPY_MTU} on {}", card.name)
        } else {
            match Self::bind(card, number, None) {
                Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => {
                    format!("the driver of {} has no zero copy", card.name)
                }
                Err(error) if error.raw_os_error() != Some(libc::EBUSY) => {
                    format!("{} refuses zero copy: {error}", card.name)
                }
                bound => return bound,
            }
        };
        Self::bind(card, number, Some(why))
    }

    fn bind(card: &Link, number: u32, copies: Option<String>) -> io::Result<Self> {
        // Without a copy the card receives into these frames too. igb rounds their room down to whole KiB, so with
        // the small ones the host would lose every frame above 1024 bytes.
        let is_small = copies.is_some() && card.mtu + ETHERNET_LEN + 2 * VLAN_LEN + HEADROOM <= 2048;
        let (frame_size, chunk) = if is_small { (FrameSize::TwoK, 2048) } else { (FrameSize::FourK, 4096) };
        // Without a copy, the receive queue of the same number takes its buffers from this memory too. The kernel
        // reuses them by itself, so the host's other traffic never waits for this process.
        let receive_ring = query_nic(&card.name).receive_ring.map_or(1024, |(size, _)| size);
        let receive_frames = if copies.is_some() { 1 } else { (2 * receive_ring).next_power_of_two() };
        let shape =
            UmemCfgBuilder { frame_size, frame_count: TX_FRAMES + receive_frames, ..Default::default() };
        let mut memory = Umem::map(shape.build().map_err(cause_of)?)?;
        let sizes = RingConfigBuilder {
            rx_count: 0,
            tx_count: TX_RING,
            fill_count: receive_frames,
            completion_count: TX_FRAMES,
        };
        let mut builder = XdpSocketBuilder::new().map_err(cause_of)?;
        let (mut rings, mut flags) =
            builder.build_wakable_rings(&memory, sizes.build().map_err(cause_of)?).map_err(cause_of)?;
        // SAFETY: the ring is dropped before the memory.
        unsafe { rings.fill_ring.enqueue(&mut memory, receive_frames as usize, false) }?;
        if copies.is_some() {
            flags.force_copy();
        } else {
            flags.force_zerocopy();
        }
        Ok(Self {
            number,
            copies,
            longest_frame: chunk - HEADROOM,
            in_flight: 0,
            dropped: 0,
            socket: builder.bind(xdp::nic::NicIndex(card.index), number, flags).map_err(cause_of)?,
            transmit: rings.tx_ring.ok_or(io::ErrorKind::NotFound)?,
            completions: rings.completion_ring,
            _fill: rings.fill_ring,
            memory,
        })
    }

    /// Queues the whole datagrams of `batch`, whose frames are not above `longest_frame`, and returns how many. They
    /// leave with the next [`TransmitQueue::wake`].
    #[inline]
    pub fn push(&mut self, template: Template<'_>, batch: &[u8]) -> usize {
        if template.is_smallest() {
            self.build::<true>(template, batch)
        } else {
            self.build::<false>(template, batch)
        }
    }

    #[inline(never)]
    fn build<const SMALLEST: bool>(&mut self, template: Template<'_>, batch: &[u8]) -> usize {
        let mut frames = Unbuilt::<SMALLEST> { payloads: batch, template, memory: &mut self.memory };
        // SAFETY: the frames are from this ring's memory. Without a wake-up it cannot fail.
        let queued = unsafe { self.transmit.send(&mut frames, false) }.unwrap_or(0);
        self.in_flight += queued;
        queued
    }

    /// Has the kernel send what is queued, and takes back the frames that have left.
    #[inline]
    pub fn wake(&mut self) -> io::Result<()> {
        let mut calls = if self.copies.is_some() { self.in_flight.div_ceil(COPIED_IN_ONE_CALL) } else { 1 };
        let result = loop {
            // SAFETY: it passes no memory.
            let sent = unsafe { libc::send(self.socket.raw_fd(), std::ptr::null(), 0, libc::MSG_DONTWAIT) };
            let Err(error) = check(sent) else { break Ok(()) };
            match error.raw_os_error() {
                Some(libc::EBUSY) if self.copies.is_some() => self.dropped += 1,
                Some(libc::EAGAIN) if calls > 1 => calls -= 1,
                Some(libc::EAGAIN | libc::EBUSY | libc::ENOBUFS | libc::EINTR) => break Ok(()),
                _ => break Err(error),
            }
        };
        self.reclaim();
        result
    }

    #[inline]
    fn reclaim(&mut self) {
        self.in_flight -= self.completions.dequeue(&mut self.memory, TX_FRAMES as usize);
    }

    pub fn wait_for_room(&mut self, timeout: Duration) -> io::Result<()> {
        // The kernel wakes a sender for room in its ring, but not for frames. In copy mode a poll would send.
        if self.copies.is_none() && self.memory.allocatable() > 0 {
            self.socket.poll_write(PollTimeout::new(Some(timeout.max(Duration::from_millis(1)))))?;
        } else {
            std::thread::sleep(PAUSE);
        }
        self.reclaim();
        Ok(())
    }

    /// Waits until all frames have left, or none has for `patience`. Returns how many remain.
    pub fn drain(&mut self, patience: Duration) -> usize {
        let mut last_progress = Instant::now();
        while self.in_flight > 0 && last_progress.elapsed() < patience {
            let before = self.in_flight;
            // A link that is down may come back in time.
            let _ = self.wake();
            if self.in_flight < before {
                last_progress = Instant::now();
            } else {
                std::thread::sleep(PAUSE * 5);
            }
        }
        self.in_flight
    }
}
