//! Socket filters. They are classic BPF, which takes no privilege, and they see a UDP packet from its header on.

use std::io;
use std::net::{IpAddr, SocketAddr};

use libc::{
    BPF_ABS, BPF_ADD, BPF_ALU, BPF_AND, BPF_H, BPF_JEQ, BPF_JGT, BPF_JMP, BPF_LD, BPF_LEN, BPF_MISC, BPF_MOD,
    BPF_RET, BPF_SUB, BPF_TAX, BPF_W, BPF_X,
};
use socket2::{SockFilter, Socket};

use crate::sys::family::set_option;
use crate::sys::types::Truncation;

const UDP_HEADER: u32 = 8;
const LOAD_WORD: u32 = BPF_LD | BPF_W | BPF_ABS;
const LOAD_LENGTH: u32 = BPF_LD | BPF_W | BPF_LEN;
const KEEP_WHOLE: SockFilter = keep(u32::MAX);

const fn step(code: u32, operand: u32) -> SockFilter {
    SockFilter::new(code as u16, 0, 0, operand)
}

/// Ends the program. Keeping no bytes drops the packet.
const fn keep(bytes: u32) -> SockFilter {
    step(BPF_RET, bytes)
}

const fn skip_one_if(comparison: u32, operand: u32) -> SockFilter {
    SockFilter::new((BPF_JMP | comparison) as u16, 1, 0, operand)
}

const fn skip_unless_equal(operand: u32, steps: u8) -> SockFilter {
    SockFilter::new((BPF_JMP | BPF_JEQ) as u16, 0, steps, operand)
}

/// Makes a socket drop what these senders send. Multicast reaches every socket of a group.
pub(crate) fn ignore_senders(socket: &Socket, senders: &[SocketAddr]) {
    let mut program = Vec::new();
    for sender in senders.iter().take(512) {
        // The last four bytes of the source address, by their place in the IP header.
        let (offset, word) = match sender.ip() {
            IpAddr::V4(address) => (12, u32::from(address)),
            IpAddr::V6(address) => (20, u128::from(address) as u32),
        };
        program.extend([
            step(BPF_LD | BPF_H | BPF_ABS, 0),
            skip_unless_equal(sender.port().into(), 3),
            step(LOAD_WORD, (libc::SKF_NET_OFF + offset) as u32),
            skip_unless_equal(word, 1),
            keep(0),
        ]);
    }
    program.push(KEEP_WHOLE);
    // Without the filter, the listener reads these datagrams and drops them itself.
    let _ = socket.attach_filter(&program);
}

/// Called before its bind, it makes a socket the first of an `SO_REUSEPORT` group, and the one that gets all that is
/// not for a connected member. Says whether the kernel can.
pub(crate) fn lead_port_group(socket: &Socket) -> bool {
    // The program returns the index of the member to deliver to.
    let mut first = libc::sock_filter { code: BPF_RET as u16, jt: 0, jf: 0, k: 0 };
    let program = libc::sock_fprog { len: 1, filter: &raw mut first };
    socket.set_reuse_port(true).is_ok()
        && set_option(socket, libc::SOL_SOCKET, libc::SO_ATTACH_REUSEPORT_CBPF, program).is_ok()
}

/// Called before its bind, it makes a socket a member of the group at that address.
pub(crate) fn join_port_group(socket: &Socket) {
    // Outside the group, it only takes some datagrams that were not meant for it until it is connected.
    let _ = socket.set_reuse_port(true);
}

/// Has the kernel truncate the datagrams that allow it. Everything else arrives whole.
pub(crate) fn truncate_batches(socket: &Socket, truncation: Truncation) -> io::Result<()> {
    /// Near these two numbers, a negated one, which ends a classic stream, can look like the next.
    const SIGN_ZONE: u32 = 1 << 10;
    let (size, counter) = (truncation.size as u32, UDP_HEADER + truncation.counter_offset as u32);
    let lone = truncation.lone_head.map_or(KEEP_WHOLE, |head| keep(UDP_HEADER + head as u32));
    // A load past the end would drop the packet, so the length is checked first.
    let mut program = vec![
        step(LOAD_LENGTH, 0),
        skip_unless_equal(UDP_HEADER + size, 1),
        lone,
        skip_one_if(BPF_JGT, UDP_HEADER + size),
        KEEP_WHOLE,
        step(BPF_ALU | BPF_MOD, size),
        skip_one_if(BPF_JEQ, UDP_HEADER),
        KEEP_WHOLE,
        step(LOAD_WORD, counter),
        step(BPF_MISC | BPF_TAX, 0),
        step(BPF_ALU | BPF_ADD, SIGN_ZONE),
        step(BPF_ALU | BPF_AND, i32::MAX as u32),
        skip_one_if(BPF_JGT, 2 * SIGN_ZONE),
        KEEP_WHOLE,
    ];
    for place in 1..u32::from(u16::MAX) / size {
        let count = place + 1;
        program.extend([
            step(LOAD_WORD, counter + place * size),
            step(BPF_ALU | BPF_SUB | BPF_X, 0),
            skip_one_if(BPF_JEQ, place),
            KEEP_WHOLE,
            step(LOAD_LENGTH, 0),
            skip_one_if(BPF_JGT, UDP_HEADER + count * size),
            keep(UDP_HEADER + Truncation::HEAD as u32 + count),
        ]);
    }
    program.push(KEEP_WHOLE);
    socket.attach_filter(&program)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::{self, fast};
    use proptest::prelude::*;
    use std::net::UdpSocket;

    /// Sends datagrams with these numbers as one batch, less `short` bytes. Returns the count if it is truncated.
    fn pass(truncation: Truncation, numbers: &[u32], short: usize) -> Option<u64> {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.connect(socket.local_addr().unwrap()).unwrap();
        let socket = Socket::from(socket);
        socket.set_read_timeout(Some(std::time::Duration::from_secs(5))).unwrap();
        assert!(fast::set_udp_gro(&socket, true));
        fast::segment_sends(&socket, truncation.size).unwrap();
        truncate_batches(&socket, truncation).unwrap();
        let mut batch = vec![7; numbers.len() * truncation.size - short];
        for (datagram, number) in batch.chunks_mut(truncation.size).zip(numbers) {
            datagram[truncation.counter_offset..][..4].copy_from_slice(&number.to_be_bytes());
        }
        socket.send(&batch).unwrap();
        let mut received = vec![0; 1 << 16];
        let envelope = sys::receive_message(&socket, &mut received).unwrap();
        let whole = truncation.whole_length(envelope.len, envelope.ancillary.segment);
        let count = whole.map(|whole| (whole / truncation.size) as u64);
        assert_eq!(
            received[..envelope.len],
            batch[..if count.is_some() { envelope.len } else { batch.len() }]
        );
        count
    }

    #[test]
    #[ignore = "needs UDP GSO and GRO"]
    fn the_end_of_a_classic_stream_is_never_taken_for_data() {
        let truncation = Truncation { size: 1470, counter_offset: 0, lone_head: Some(16) };
        for next in [1u32 << 31, 0] {
            assert_eq!(pass(truncation, &[next.wrapping_sub(1), next.wrapping_neg()], 0), None);
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        #[ignore = "needs UDP GSO and GRO"]
        fn only_whole_datagrams_in_order_are_truncated(
            size in prop_oneof![Just(Truncation::SMALLEST), Just(1470), 1024usize..32_000],
            counter_offset in prop_oneof![Just(0usize), Just(8), Just(12)],
            first in prop_oneof![5000u32..2_000_000_000, 2_200_000_000u32..4_000_000_000],
            count in prop_oneof![Just(0), 0usize..63],
            lone_head in proptest::option::of(Just(16usize)),
            fault in proptest::option::of((0usize..63, 1u32..)),
            short in prop_oneof![Just(0usize), 0usize..1000],
        ) {
            let count = 1 + count % (65_507 / size);
            let mut numbers: Vec<u32> = (first..).take(count).collect();
            fault.into_iter().for_each(|(place, change)| numbers[place % count] ^= change);
            let truncated = pass(Truncation { size, counter_offset, lone_head }, &numbers, short);
            let allowed = if count > 1 { fault.is_none() } else { lone_head.is_some() };
            prop_assert_eq!(truncated, (allowed && short == 0).then_some(count as u64));
        }
    }
}
