//! The XDP programs, and the records that they write.
//!
//! The one on the interface never changes, since some drivers restart the link at each change. It passes a UDP frame
//! on to the program of its source port's bucket, which is written anew whenever a flow comes or goes. That one copies
//! a flow's frames into the flow's own ring, from whichever queue, and lets all else pass.

use std::os::fd::RawFd;

use super::assembler::Register::{R0, R1, R2, R3, R4, R5, R6, R7, R8, R9};
use super::assembler::{Assembler, Helper, Label, Test, Width};
use super::frame::{
    ETHERNET_LEN, ETHERTYPE_IPV4, ETHERTYPE_IPV6, ETHERTYPES_VLAN, IPV4_LEN, IPV6_LEN, PROTOCOL_UDP,
    SMALLEST_FRAME, UDP_LEN, UdpFlow, VLAN_LEN,
};

/// A power of two, up to 256.
pub(super) const BUCKETS: u32 = 64;
/// A program may use 64 maps, and a flow has two.
pub(super) const FLOWS_IN_BUCKET: usize = 32;

const XDP_DROP: usize = 1;
const XDP_PASS: usize = 2;
/// IPv4's "more fragments" flag and the fragment's offset.
const FRAGMENT_BITS: u16 = 0x3FFF;

/// A record starts with the time of arrival in 8 bytes, the frame's length in 4, and the ring's drops so far in 4.
/// Two more align the frame's IP header.
const RECORD_HEAD: usize = 18;
/// The kernel wants a record's size to be a constant, so a frame takes the least of these that holds it.
const RECORD_SIZES: [usize; 8] = [80, 144, 272, 528, 1040, 1536, 4096, 9728];

/// A flow, and the maps that its frames go to.
#[derive(Clone, Copy, Debug)]
pub(super) struct Tap {
    pub flow: UdpFlow,
    pub ring: RawFd,
    /// Counts the frames that the ring had no room for.
    pub drops: RawFd,
}

/// A frame from a flow's ring.
pub(super) struct Record<'a> {
    /// Nanoseconds on `CLOCK_MONOTONIC`.
    pub arrived: i64,
    /// The frames that the ring had dropped before it.
    pub drops: u32,
    pub frame: &'a [u8],
}

impl<'a> Record<'a> {
    #[inline(always)]
    pub fn read(bytes: &'a [u8]) -> Option<Self> {
        let (head, rest) = bytes.split_first_chunk::<RECORD_HEAD>()?;
        let (arrived, head) = head.split_first_chunk()?;
        let (length, head) = head.split_first_chunk()?;
        let drops = head.first_chunk()?;
        Some(Self {
            arrived: i64::from_ne_bytes(*arrived),
            drops: u32::from_ne_bytes(*drops),
            frame: rest.get(..u32::from_ne_bytes(*length) as usize)?,
        })
    }
}

pub(super) fn bucket_of(flow: UdpFlow) -> u32 {
    u32::from(flow.from.port()) % BUCKETS
}

fn on_wire(value: u16) -> u32 {
    value.to_be().into()
}

/// Goes on at `pass` unless the frame is one whole UDP datagram with a plain IP header. Otherwise the context is in
/// `R6`, the IP header's address in `R2`, and the UDP header's in `R3`, and `each_family` writes what follows. It is told
/// whether that is for IPv4.
fn parse(code: &mut Assembler, pass: Label, mut each_family: impl FnMut(&mut Assembler, bool)) {
    let (tagged, untagged, ipv6) = (code.label(), code.label(), code.label());
    let need = |code: &mut Assembler, length: usize| {
        code.copy(R4, R2);
        code.add(R4, length);
        code.jump_if_above(R4, R3, pass);
    };
    code.copy(R6, R1);
    code.load(Width::U32, R2, R1, 0);
    code.load(Width::U32, R3, R1, 4);
    need(code, ETHERNET_LEN + VLAN_LEN);
    code.load(Width::U16, R5, R2, ETHERNET_LEN - 2);
    code.jump_if(R5, Test::Equal, on_wire(ETHERTYPES_VLAN[0]), tagged);
    code.jump_if(R5, Test::Differs, on_wire(ETHERTYPES_VLAN[1]), untagged);
    code.place(tagged);
    code.add(R2, VLAN_LEN);
    code.load(Width::U16, R5, R2, ETHERNET_LEN - 2);
    code.place(untagged);
    code.add(R2, ETHERNET_LEN);

    code.jump_if(R5, Test::Differs, on_wire(ETHERTYPE_IPV4), ipv6);
    need(code, IPV4_LEN + UDP_LEN);
    code.load(Width::U8, R4, R2, 0);
    code.jump_if(R4, Test::Differs, 0x45, pass);
    code.load(Width::U8, R4, R2, 9);
    code.jump_if(R4, Test::Differs, PROTOCOL_UDP.into(), pass);
    code.load(Width::U16, R4, R2, 6);
    code.jump_if(R4, Test::SharesBits, on_wire(FRAGMENT_BITS), pass);
    code.copy(R3, R2);
    code.add(R3, IPV4_LEN);
    each_family(code, true);
    code.jump(pass);

    code.place(ipv6);
    code.jump_if(R5, Test::Differs, on_wire(ETHERTYPE_IPV6), pass);
    need(code, IPV6_LEN + UDP_LEN);
    code.load(Width::U8, R4, R2, 6);
    code.jump_if(R4, Test::Differs, PROTOCOL_UDP.into(), pass);
    code.copy(R3, R2);
    code.add(R3, IPV6_LEN);
    each_family(code, false);
    code.jump(pass);
}

/// The program on the interface. `buckets` is the array of the others.
pub(super) fn dispatcher(buckets: RawFd) -> Assembler {
    let mut code = Assembler::default();
    let pass = code.label();
    parse(&mut code, pass, |code, _| {
        // The source port's lower byte. The call returns only if the bucket is empty.
        code.load(Width::U8, R3, R3, 1);
        code.mask(R3, BUCKETS - 1);
        code.load_map(R2, buckets);
        code.call(Helper::TailCall);
    });
    code.place(pass);
    code.exit(XDP_PASS);
    code
}

/// Asks the ring in `R8` for a record.
fn reserve(code: &mut Assembler, size: usize) {
    code.copy(R1, R8);
    code.set(R2, size);
    code.set(R3, 0);
    code.call(Helper::RingbufReserve);
}

/// Puts the record that was reserved into `R8`, and writes its time, and the drops that `R9` points to.
fn begin_record(code: &mut Assembler, full: Label) {
    code.jump_if(R0, Test::Equal, 0, full);
    code.copy(R8, R0);
    code.call(Helper::KtimeGetNs);
    code.store(Width::U64, R8, 0, R0);
    code.load(Width::U64, R1, R9, 0);
    code.store(Width::U32, R8, 12, R1);
}

fn submit(code: &mut Assembler) {
    code.copy(R1, R8);
    code.set(R2, 0);
    code.call(Helper::RingbufSubmit);
    code.exit(XDP_DROP);
}

/// Takes a smallest frame, without the helpers that measure and copy. Any other goes on at `other`.
fn take_smallest(code: &mut Assembler, other: Label, full: Label) {
    code.load(Width::U32, R7, R6, 0);
    code.load(Width::U32, R3, R6, 4);
    code.copy(R4, R7);
    code.add(R4, SMALLEST_FRAME);
    code.jump_if_above(R4, R3, other);
    let ip_length = (SMALLEST_FRAME - ETHERNET_LEN) as u16;
    for (offset, value) in [(ETHERNET_LEN + 2, ip_length), (ETHERNET_LEN - 2, ETHERTYPE_IPV4)] {
        code.load(Width::U16, R4, R7, offset);
        code.jump_if(R4, Test::Differs, on_wire(value), other);
    }
    reserve(code, RECORD_SIZES[0]);
    begin_record(code, full);
    code.set(R4, SMALLEST_FRAME);
    code.store(Width::U32, R8, 8, R4);
    // No one reads the MAC addresses. Each piece is aligned, as some processors need.
    let words = (ETHERNET_LEN..54).step_by(8).map(|offset| (offset, Width::U64));
    for (offset, width) in words.chain([(12, Width::U16), (54, Width::U32), (58, Width::U16)]) {
        code.load(width, R4, R7, offset);
        code.store(width, R8, RECORD_HEAD + offset, R4);
    }
    submit(code);
}

/// The program of a bucket that has at least one flow.
pub(super) fn bucket(taps: &[Tap]) -> Assembler {
    let mut code = Assembler::default();
    let [take, any_size, reserved, full, pass] = [(); 5].map(|()| code.label());
    parse(&mut code, pass, |code, is_ipv4| {
        for tap in taps.iter().filter(|tap| tap.flow.to.is_ipv4() == is_ipv4) {
            let other = code.label();
            code.load(Width::U32, R4, R3, 0);
            code.jump_if_word(R4, Test::Differs, u32::from_ne_bytes(tap.flow.ports()), other);
            // In both headers the addresses come last.
            let addresses = tap.flow.addresses();
            let start = tap.flow.ip_header_len() - addresses.len();
            for (index, word) in addresses.as_chunks().0.iter().enumerate() {
                code.load(Width::U32, R4, R2, start + 4 * index);
                code.jump_if_word(R4, Test::Differs, u32::from_ne_bytes(*word), other);
            }
            code.load_map(R8, tap.ring);
            code.load_map_value(R9, tap.drops);
            code.jump(take);
            code.place(other);
        }
    });

    code.place(take);
    take_smallest(&mut code, any_size, full);

    code.place(any_size);
    code.copy(R1, R6);
    code.call(Helper::XdpGetBuffLen);
    code.copy(R7, R0);
    // The verifier wants to see that the copy is not empty.
    code.jump_if(R7, Test::Below, 1, pass);
    for size in RECORD_SIZES {
        let larger = code.label();
        code.jump_if(R7, Test::Above, (size - RECORD_HEAD) as u32, larger);
        reserve(&mut code, size);
        code.jump(reserved);
        code.place(larger);
    }
    code.place(pass);
    code.exit(XDP_PASS);

    code.place(reserved);
    begin_record(&mut code, full);
    code.store(Width::U32, R8, 8, R7);
    code.copy(R1, R6);
    code.set(R2, 0);
    code.copy(R3, R8);
    code.add(R3, RECORD_HEAD);
    code.copy(R4, R7);
    code.call(Helper::XdpLoadBytes);
    submit(&mut code);

    code.place(full);
    code.set(R1, 1);
    code.add_atomically(Width::U64, R9, R1);
    code.exit(XDP_DROP);
    code
}
