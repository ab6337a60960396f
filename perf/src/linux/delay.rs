//! A long path between the test hosts: two tun devices, and a relay that holds each packet and drops none.
//! For a lossy one, VDE's wirefilter takes its place. Neither needs `netem`, which many kernels lack.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use ringperf_testbed::{Pair, Process};

/// The client's, and the server's.
pub const DEVICES: [&str; 2] = ["delay0", "delay1"];
/// An offloaded batch with its headers.
const LONGEST_PACKET: usize = 66 << 10;

/// Joins the pair by the relay, for as long as the process lives.
pub fn lengthen(pair: &Pair, round_trip: Duration) -> Process {
    let own = std::env::current_exe().expect("this program's path");
    let relay: Process = pair.client.start(own, &format!("delay {}", round_trip.as_micros() / 2));
    relay.await_text("ready");
    // The longest queue that newer kernels take.
    bring_up(pair, 32_767);
    relay
}

/// Joins the pair by a path of 40 ms that drops bursts, for as long as the processes live.
pub fn through_wirefilter(pair: &Pair) -> Vec<Process> {
    let folder: tempfile::TempDir = tempfile::tempdir().expect("a temporary folder");
    let socket: String = format!("{}/hub", folder.path().display());
    let await_that = |condition: &str| {
        pair.client.shell(&format!("for try in $(seq 300); do {condition} && exit; sleep 0.01; done; false"))
    };
    let hub: Process =
        pair.client.start("vde_switch", &format!("--hub --tap {} --sock {socket}", DEVICES[0]));
    await_that(&format!("test -S {socket}/ctl"));
    let filter: Process = pair.client.start("wirefilter", &format!("-v {socket}:tap://{} -d 20", DEVICES[1]));
    await_that(&format!("ip link show {}", DEVICES[1]));
    bring_up(pair, 1000);
    vec![hub, filter]
}

fn bring_up(pair: &Pair, queue_length: u32) {
    pair.client.shell(&format!("ip link set {} netns {}", DEVICES[1], pair.server.id()));
    for (host, device) in [&pair.client, &pair.server].into_iter().zip(DEVICES) {
        host.shell(&format!("ip link set {device} txqueuelen {queue_length} up"));
    }
}

fn open_device(name: &str) -> io::Result<File> {
    let device: File = File::options().read(true).write(true).open("/dev/net/tun")?;
    // SAFETY: an `ifreq` of zeros is valid. The first request uses that one structure, and the second a number.
    let made: bool = unsafe {
        let mut request: libc::ifreq = std::mem::zeroed();
        request.ifr_name.iter_mut().zip(name.bytes()).for_each(|(place, byte)| *place = byte as _);
        request.ifr_ifru.ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI | libc::IFF_VNET_HDR) as _;
        let offloads = libc::c_ulong::from(libc::TUN_F_CSUM | libc::TUN_F_TSO4);
        libc::ioctl(device.as_raw_fd(), libc::TUNSETIFF, &raw mut request) == 0
            && libc::ioctl(device.as_raw_fd(), libc::TUNSETOFFLOAD, offloads) == 0
    };
    if made { Ok(device) } else { Err(io::Error::last_os_error()) }
}

fn forward(mut from: &File, mut to: &File, delay: Duration) {
    let (held, due) = mpsc::channel::<(Instant, Vec<u8>)>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            for (moment, packet) in due {
                std::thread::sleep(moment.saturating_duration_since(Instant::now()));
                // A device that is not up yet refuses it.
                let _ = to.write(&packet);
            }
        });
        let mut buffer: Vec<u8> = vec![0; LONGEST_PACKET];
        while let Ok(length) = from.read(&mut buffer) {
            let _ = held.send((Instant::now() + delay, buffer[..length].to_vec()));
        }
        drop(held);
    });
}

pub fn run(each_way: Duration) -> io::Result<()> {
    let (near, far): (File, File) = (open_device(DEVICES[0])?, open_device(DEVICES[1])?);
    println!("ready");
    std::thread::scope(|scope| {
        scope.spawn(|| forward(&near, &far, each_way));
        forward(&far, &near, each_way);
    });
    Ok(())
}
