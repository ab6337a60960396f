//! Hand-made datagrams in the layout of each generation of iperf, sent to the real server.

use std::net::UdpSocket;

use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Generation {
    V2_0_5,
    V2_0_13,
    V2_1,
}
use Generation::*;

/// The words after the number and the time, as captured from each.
fn datagram(generation: Generation, id: i64) -> Vec<u8> {
    let upper = (id >> 32) as u32;
    let settings: &[u32] = match generation {
        V2_0_5 => &[0, 1, 5001, 0, 1_000_000, 0xFFFF_FF9C],
        V2_0_13 => &[upper, 0x0800_0000, 1, 5001, 0, 0x3233_3435, 0xFFFF_FF9C],
        V2_1 => {
            &[upper, 0x4801_0098, 1, 5001, 0, 0, 0xFFFF_FF9C, 0, 0, 0, 0x0002_0001, 0x0008_0003, 0, 1_000_000]
        }
    };
    let mut bytes: Vec<u8> =
        [id as u32, 0x6B27_263B, 1000].iter().chain(settings).flat_map(|word| word.to_be_bytes()).collect();
    bytes.resize(200, 0);
    bytes
}

struct Device(UdpSocket, Generation);

impl Device {
    fn new(server: &Server, generation: Generation) -> Self {
        let socket = udp_socket();
        socket.connect(("127.0.0.1", server.port)).unwrap();
        Self(socket, generation)
    }

    fn send(&self, ids: impl IntoIterator<Item = i64>) {
        ids.into_iter().for_each(|id| assert_eq!(self.0.send(&datagram(self.1, id)).unwrap(), 200));
    }

    /// The lost, the reordered and all datagrams, from where this generation looks for them.
    fn end(&self, id: i64) -> [u32; 3] {
        let mut report = [0; 1500];
        self.0.set_read_timeout(Some(std::time::Duration::from_millis(250))).unwrap();
        eventually("the report comes", || {
            self.send([-id]);
            self.0.recv(&mut report).is_ok()
        });
        let body = if self.1 == V2_0_5 { 12 } else { 16 };
        let word = |index: usize| u32::from_be_bytes(report[body + 4 * index..][..4].try_into().unwrap());
        assert_ne!(word(0) & 0x8000_0000, 0);
        [word(5), word(6), word(7)]
    }
}

#[test]
fn each_generation_gets_its_loss_in_its_own_layout() {
    for backend in backends() {
        let server = Server::start(RINGPERF, &format!("-u --backend {backend}"));
        // 2.1 numbers from 1, and counts its last datagram.
        for (generation, first) in [(V2_0_5, 0), (V2_0_13, 0), (V2_1, 1)] {
            let device = Device::new(&server, generation);
            device.send((first..50).filter(|id| ![first, 7, 8, 49].contains(id)));
            assert_eq!(device.end(50), [4, 0, 50], "{generation:?} on {backend}");
        }
    }
}

#[test]
fn reordering_and_duplicates_are_counted_as_such() {
    for backend in backends() {
        let server = Server::start(RINGPERF, &format!("-u -J --backend {backend}"));
        let device = Device::new(&server, V2_0_13);
        device.send([0, 1, 3, 2, 2, 4, 4, 4, 7, 5, 8, 9]);
        assert_eq!(device.end(10), [1, 2, 10]);
        assert_eq!(count(&server.result(), "ringperf.duplicates"), 3);
    }
}

#[test]
fn a_lost_report_is_sent_again() {
    let server = Server::start(RINGPERF, "-u");
    let device = Device::new(&server, V2_0_5);
    device.send(0..10);
    assert_eq!([device.end(10), device.end(10)], [[0, 0, 10]; 2]);
}

#[test]
fn numbers_stay_right_past_32_bits() {
    let server = Server::start(RINGPERF, "-u -J");
    let device = Device::new(&server, V2_0_13);
    let ids: Vec<i64> =
        [0, 1].into_iter().chain((1..=5).flat_map(|step| (step << 30) - 1..=(step << 30) + 1)).collect();
    device.send(ids.clone());
    let total = ids.last().unwrap() + 1;
    device.end(total);
    let result = server.result();
    assert_eq!(count(&result, "end.sum_received.packets"), total as u64);
    assert_eq!(count(&result, "end.sum_received.lost_packets"), total as u64 - ids.len() as u64);
}

#[test]
fn the_client_reads_the_report_of_each_generation() {
    for body in [12, 16] {
        let mock = udp_socket();
        let port = mock.local_addr().unwrap().port();
        let client = Host::LOCAL.start(RINGPERF, &format!("-c 127.0.0.1 -p {port} -u -b 20M -n 29400"));
        let mut buffer = [0; 1470];
        let mut peer = mock.recv_from(&mut buffer).unwrap().1;
        while buffer[0] < 0x80 {
            peer = mock.recv_from(&mut buffer).unwrap().1;
        }
        let words = [0x8000_0000u32, 0, 17 * 1470, 0, 11_760, 3, 0, 20, 0, 25];
        buffer[body..body + 40].copy_from_slice(&words.map(u32::to_be_bytes).concat());
        mock.send_to(&buffer, peer).unwrap();
        assert_eq!(losses(&client.finish().succeeded().printed("0.025 ms")), [(3, 20)]);
    }
}
