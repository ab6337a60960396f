//! A long path between the test hosts: two tun devices, and a relay that holds each packet and drops none.
//! It needs no `netem`, which many kernels lack.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use ringperf_testbed::{Pair, Process};

/// The client's, and the server's.
const DEVICES: [&str; 2] = ["delay0", "delay1"];
/// An offloaded batch with its headers.
const LONGEST_PACKET: usize = 66 << 10;

/// Routes the pair's traffic through the relay, for as long as the process lives.
pub fn lengthen(pair: &Pair, round_trip: Duration) -> Process {
    let own = std::env::current_exe().expect("this program's path");
    let relay: Process = pair.client.start(own, &format!("delay {}", round_trip.as_micros() / 2));
    relay.await_text("ready");
    pair.client.shell(&format!("ip link set {} netns {}", DEVICES[1], pair.server.id()));
    let ends = [(&pair.client, Pair::CLIENT, Pair::SERVER), (&pair.server, Pair::SERVER, Pair::CLIENT)];
    for ((host, own, other), device) in ends.into_iter().zip(DEVICES) {
        host.shell(&format!(
            "ip link set {device} txqueuelen 100000 up && ip route add {other} dev {device} src {own}"
        ));
    }
    relay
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
