//! The kernel abridges lone datagrams, and batches that are in order. Every count must stay exact.

use std::collections::HashSet;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;

use crate::support::*;

const SIZE: usize = 1200;

/// A datagram of iperf 2.0.13.
fn datagram(id: i64, length: usize) -> Vec<u8> {
    let words =
        [id as u32, 0x6B27_263B, 1000, (id >> 32) as u32, 0x0800_0000, 1, 5001, 0, 0x3233_3435, 0xFFFF_FF9C];
    let mut bytes: Vec<u8> = words.iter().flat_map(|word| word.to_be_bytes()).collect();
    bytes.resize(length, 0);
    bytes
}

fn segmenting_socket(server: &Server) -> UdpSocket {
    let (socket, size) = (udp_socket(), SIZE as libc::c_int);
    // SAFETY: the kernel reads one `int`.
    let result = unsafe {
        libc::setsockopt(socket.as_raw_fd(), libc::SOL_UDP, libc::UDP_SEGMENT, (&raw const size).cast(), 4)
    };
    assert_eq!(result, 0);
    socket.connect(("127.0.0.1", server.port)).unwrap();
    socket
}

/// Batches in order, with gaps between and within them, repeated, late, and with a short tail.
fn batches(seed: u64) -> Vec<Vec<(i64, usize)>> {
    let (mut random, mut next) = (fastrand::Rng::with_seed(seed), 0);
    let batch = |turn| {
        let count = random.i64(1..=12);
        let first = match random.u8(0..6) {
            _ if turn < 2 => next,
            0 => (next - random.i64(1..40)).max(0),
            1 => next + random.i64(1..500),
            _ => next,
        };
        let mut batch: Vec<(i64, usize)> = (first..first + count).map(|id| (id, SIZE)).collect();
        let (place, other) = (random.usize(0..batch.len()), random.usize(0..batch.len()));
        match random.u8(0..10) {
            _ if turn < 2 => {}
            0 => batch.swap(place, other),
            1 => batch[place] = batch[other],
            2 => batch[place..].iter_mut().for_each(|(id, _)| *id += 1),
            3 => batch[count as usize - 1].1 = random.usize(60..90),
            _ => {}
        }
        next = next.max(first + count + 1) - i64::from(random.bool() || turn < 2);
        batch
    };
    (0..150).map(batch).collect()
}

fn counts_are_exact(backend: &str, seed: u64) {
    let server = Server::start(RINGPERF, &format!("-u -J --backend {backend}"));
    let (socket, mut seen) = (segmenting_socket(&server), HashSet::new());
    let (mut highest, mut bytes, mut late, mut repeats) = (-1, 0, 0, 0);
    for batch in batches(seed) {
        socket
            .send(&batch.iter().flat_map(|&(id, length)| datagram(id, length)).collect::<Vec<_>>())
            .unwrap();
        for (id, length) in batch {
            let new = seen.insert(id);
            bytes += if new { length as u64 } else { 0 };
            (late, repeats) = (late + u64::from(new && id < highest), repeats + u64::from(!new));
            highest = highest.max(id);
        }
        // The stream gets its own socket, and its filter, before much has been sent.
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    socket.send(&datagram(-highest - 1, SIZE)).unwrap();
    let (result, total) = (server.result(), highest as u64 + 1);
    let counts = ["end.sum_received.packets", "end.sum_received.lost_packets", "end.sum_received.bytes"];
    let counts = counts.into_iter().chain(["ringperf.reordered", "ringperf.duplicates"]);
    assert_eq!(
        counts.map(|path| count(&result, path)).collect::<Vec<_>>(),
        [total, total - seen.len() as u64, bytes, late, repeats],
        "{backend}, seed {seed}"
    );
    assert!(late > 0 && repeats > 0 && total > 5000);
}

#[test]
#[ignore = "needs UDP GSO and GRO"]
fn loss_order_and_repeats_within_and_between_batches_are_exact() {
    for (backend, seed) in backends().into_iter().flat_map(|backend| (0..4).map(move |seed| (backend, seed)))
    {
        counts_are_exact(backend, seed);
    }
}

#[test]
#[ignore = "needs UDP GSO and GRO"]
fn datagrams_that_come_alone_are_counted_to_the_byte_whatever_the_last_ones_length() {
    for backend in backends() {
        let server = Server::start(RINGPERF, &format!("--any --backend {backend}"));
        for (program, way) in [
            (RINGPERF, ""),
            (RINGPERF, "-R"),
            (RINGPERF, "--full-duplex"),
            (RINGPERF3, ""),
            (RINGPERF3, "-R"),
        ] {
            for amount in [0, 12, 16, 18, 65].map(|tail| 100 * SIZE as u64 + tail) {
                let flags = format!("-u -l {SIZE} -b 50M -n {amount} -J --backend {backend} {way}");
                let result = json(server.client(program, &flags).succeeded());
                let counts = ["end.sum_received.bytes", "end.sum_received.lost_packets"];
                let sent = if program == RINGPERF { amount } else { amount.next_multiple_of(SIZE as u64) };
                assert_eq!(counts.map(|path| count(&result, path)), [sent, 0], "{program} {flags}");
            }
        }
    }
}

#[test]
#[ignore = "needs UDP GSO and GRO"]
fn a_tail_from_iperf_2_that_is_only_a_header_keeps_its_length() {
    let server = Server::start(RINGPERF, "-u -J");
    let socket = segmenting_socket(&server);
    for (id, length) in (0..100).map(|id| (id, SIZE)).chain([(100, 16), (-101, SIZE)]) {
        socket.send(&datagram(id, length)).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    assert_eq!(count(&server.result(), "end.sum_received.bytes"), 100 * SIZE as u64 + 16);
}
