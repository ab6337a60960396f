//! One receive request that fills many buffers, from a ring that this side refills.
//!
//! It stands only while the receiver waits. Each arrival wakes a standing request, on the core that delivers it.

use std::alloc::{self, Layout};
use std::io;
use std::ptr::NonNull;
use std::time::Duration;

use io_uring::types::{BufRingEntry, RecvMsgOut};
use io_uring::{cqueue, opcode};

use super::ring::{Ring, SOCKET, outcome};
use crate::backend::interface::{Message, SLOT_BYTES};
use crate::sys::{cmsg, empty_message};

const STANDING: u64 = 2;
const GROUP: u16 = 0;

/// The kernel wants the ring on a page boundary. One page holds it.
fn ring_bytes() -> usize {
    // SAFETY: the call takes a plain number.
    usize::try_from(unsafe { libc::sysconf(libc::_SC_PAGESIZE) }).unwrap_or(1 << 16)
}

/// The buffer ring, then the buffers. The kernel writes to them while the request stands, so they are
/// freed only by [`Multishot::close`]; a value that is merely dropped leaks them.
pub(super) struct Multishot {
    allocation: NonNull<u8>,
    memory: NonNull<u8>,
    buffers: *mut u8,
    slots: u16,
    tail: u16,
    shape: Box<libc::msghdr>,
    armed: bool,
}

impl Multishot {
    /// An alignment above the allocator's own would make it write, and so map, every page.
    fn layout(slots: u16) -> io::Result<Layout> {
        Layout::array::<u8>(2 * ring_bytes() + usize::from(slots) * SLOT_BYTES).map_err(io::Error::other)
    }

    /// `slots` is a power of two.
    pub fn new(ring: &mut Ring, slots: u16) -> io::Result<Self> {
        // SAFETY: the layout is not empty.
        let allocation = NonNull::new(unsafe { alloc::alloc_zeroed(Self::layout(slots)?) });
        let allocation = allocation.ok_or(io::ErrorKind::OutOfMemory)?;
        // SAFETY: the layout has a page to spare for this.
        let memory = unsafe { allocation.add(allocation.align_offset(ring_bytes())) };
        let mut shape = Box::new(empty_message());
        shape.msg_controllen = cmsg::LEN as _;
        let buffers = memory.as_ptr().wrapping_add(ring_bytes());
        let mut this = Self { allocation, memory, buffers, slots, tail: 0, shape, armed: false };
        (0..slots).for_each(|slot| this.offer(slot));
        this.publish();
        // SAFETY: the ring is aligned, has room for `slots` entries, and is freed only after it is unregistered.
        match unsafe {
            ring.io.submitter().register_buf_ring_with_flags(memory.as_ptr() as u64, slots, GROUP, 0)
        } {
            Ok(()) => Ok(this),
            Err(error) => {
                // SAFETY: the kernel never took the memory.
                unsafe { this.free() };
                Err(error)
            }
        }
    }

    fn buffer(&self, slot: u16) -> *mut u8 {
        self.buffers.wrapping_add(usize::from(slot % self.slots) * SLOT_BYTES)
    }

    fn offer(&mut self, slot: u16) {
        let place = usize::from(self.tail % self.slots);
        // SAFETY: the place is within the ring, and the kernel does not read it until the tail passes it.
        let entry = unsafe { self.memory.cast::<BufRingEntry>().add(place).as_mut() };
        entry.set_addr(self.buffer(slot) as u64);
        entry.set_len(SLOT_BYTES as u32);
        entry.set_bid(slot);
        self.tail = self.tail.wrapping_add(1);
    }

    fn publish(&mut self) {
        // SAFETY: `memory` is the ring's base, and every entry before the tail is filled in.
        unsafe { BufRingEntry::publish_tail(self.memory.cast().as_ptr(), self.tail) };
    }

    pub fn receive(
        &mut self,
        ring: &mut Ring,
        timeout: Duration,
        mut each: impl FnMut(Message<'_>),
    ) -> io::Result<bool> {
        if !self.armed {
            let flags = if timeout.is_zero() { libc::MSG_DONTWAIT } else { 0 };
            let request =
                opcode::RecvMsgMulti::new(SOCKET, &raw const *self.shape, GROUP).flags(flags as u32);
            // SAFETY: the shape and the buffers outlive the request: see `close`.
            unsafe { ring.push(&request.build().user_data(STANDING)) }?;
            self.armed = true;
        } else if timeout.is_zero() {
            ring.cancel(STANDING);
        }
        ring.enter(u32::from(!timeout.is_zero()), Some(timeout))?;
        let (mut messages, mut more, mut failure) = (0, false, None);
        for entry in ring.io.completion().filter(|entry| entry.user_data() == STANDING) {
            self.armed &= cqueue::more(entry.flags());
            match (outcome(entry.result()), cqueue::buffer_select(entry.flags())) {
                (Ok(length), Some(slot)) => {
                    // SAFETY: the kernel has filled this buffer, and leaves it alone until it is offered again.
                    let filled =
                        unsafe { std::slice::from_raw_parts(self.buffer(slot), length.min(SLOT_BYTES)) };
                    if let Ok(parts) = RecvMsgOut::parse(filled, &self.shape) {
                        each(Message {
                            bytes: parts.payload_data(),
                            ancillary: cmsg::read(parts.control_data()),
                        });
                    }
                    self.offer(slot);
                    (messages, more) = (messages + 1, !self.armed);
                }
                (Err(error), _) if error.kind() == io::ErrorKind::WouldBlock => {}
                // The data waits in the socket for the next request.
                (Err(error), _) if matches!(error.raw_os_error(), Some(libc::ENOBUFS | libc::ECANCELED)) => {
                    more = true
                }
                (result, _) => failure = result.err(),
            }
        }
        self.publish();
        match failure {
            Some(error) => Err(error),
            None if messages == 0 && !more => Err(io::ErrorKind::WouldBlock.into()),
            None => Ok(more || messages >= self.slots),
        }
    }

    /// Ends the request, and frees the buffers once the kernel has let go of them.
    pub fn close(mut self, ring: &mut Ring) {
        if self.armed {
            ring.cancel(STANDING);
        }
        while self.armed {
            ring.await_completion(1);
            self.armed = !ring
                .io
                .completion()
                .any(|entry| entry.user_data() == STANDING && !cqueue::more(entry.flags()));
        }
        if ring.io.submitter().unregister_buf_ring(GROUP).is_ok() {
            // SAFETY: no request stands, and the ring is unregistered.
            unsafe { self.free() };
        }
    }

    /// # Safety
    /// The kernel holds no pointer into the memory.
    unsafe fn free(self) {
        if let Ok(layout) = Self::layout(self.slots) {
            // SAFETY: it was allocated with this layout, and `self` is consumed.
            unsafe { alloc::dealloc(self.allocation.as_ptr(), layout) };
        }
    }
}
