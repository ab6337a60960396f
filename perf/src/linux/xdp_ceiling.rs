//! The barest AF_XDP sender and XDP counter, with no checksum, time or accounting: the yardstick for small frames.

use std::ffi::CString;
use std::io;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use clap::Args;
use libc::{SOL_XDP, c_int};

const RING: u32 = 2048;
const CHUNK: usize = 2048;
const BATCH: u32 = 64;
const FRAME: usize = 60;
const PORT: u16 = 6001;
/// From 198.18.0.1 to 198.18.0.2, port 6001. The first address's last byte is filled in.
const HEADERS: [u8; 42] = [
    2, 0, 0, 0, 0, 0, 2, 0, 0, 0, 0, 1, 8, 0, 0x45, 0, 0, 46, 0, 0, 0x40, 0, 64, 17, 0xAE, 0x97, 198, 18, 0,
    1, 198, 18, 0, 2, 0x17, 0x71, 0x17, 0x71, 0, 26, 0, 0,
];

/// It runs until it is killed.
#[derive(Args)]
pub struct Arguments {
    device: String,
    /// Send to the MAC address 02:00:00:00:00:N. Without it, count
    #[arg(long, value_name = "N")]
    to: Option<u8>,
}

fn check<T: PartialOrd + Default>(result: T) -> io::Result<T> {
    if result < T::default() { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// `words` are the start of a `bpf_attr`.
fn bpf(command: c_int, words: &[u64]) -> io::Result<u32> {
    // SAFETY: the kernel reads that many bytes, and the callers' pointers in them outlive the call.
    check(unsafe { libc::syscall(libc::SYS_bpf, command, words.as_ptr(), size_of_val(words)) })
        .map(|fd| fd as u32)
}

fn pair(low: u32, high: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

/// Counts and drops the frames to the port, and passes the rest, until the process ends.
fn attach_counter(device: u32) -> io::Result<()> {
    const MAP_CREATE: c_int = 0;
    const PROG_LOAD: c_int = 5;
    const LINK_CREATE: c_int = 28;
    const ARRAY: u32 = 2;
    const XDP_PROGRAM: u32 = 6;
    const ATTACH_XDP: u32 = 37;
    const IN_DRIVER: u32 = 4;
    let map: u32 = bpf(MAP_CREATE, &[pair(ARRAY, 4), pair(8, 1)])?;
    let instruction = |opcode: u32, destination: u32, source: u32, offset: u32, immediate: u32| {
        pair(opcode | destination << 8 | source << 12 | offset << 16, immediate)
    };
    let code: [u64; 15] = [
        instruction(0x61, 2, 1, 0, 0),                   // r2 = data
        instruction(0x61, 3, 1, 4, 0),                   // r3 = data_end
        instruction(0xB7, 0, 0, 0, 2),                   // r0 = XDP_PASS
        instruction(0xBF, 4, 2, 0, 0),                   // r4 = r2
        instruction(0x07, 4, 0, 0, 46),                  // r4 += 46
        instruction(0x2D, 4, 3, 8, 0),                   // too short: exit
        instruction(0x69, 4, 2, 36, 0),                  // r4 = the port
        instruction(0x55, 4, 0, 6, PORT.to_be().into()), // another port: exit
        instruction(0x18, 1, 2, 0, map),                 // r1 = the counter's address
        0,
        instruction(0x79, 4, 1, 0, 0), // r4 = *r1
        instruction(0x07, 4, 0, 0, 1), // r4 += 1
        instruction(0x7B, 1, 4, 0, 0), // *r1 = r4
        instruction(0xB7, 0, 0, 0, 1), // r0 = XDP_DROP
        instruction(0x95, 0, 0, 0, 0), // exit
    ];
    let program: u32 = bpf(
        PROG_LOAD,
        &[pair(XDP_PROGRAM, code.len() as u32), code.as_ptr() as u64, c"MIT".as_ptr() as u64],
    )?;
    bpf(LINK_CREATE, &[pair(program, device), pair(ATTACH_XDP, IN_DRIVER)]).map(drop)
}

fn set_option<T>(socket: c_int, name: c_int, value: T) -> io::Result<()> {
    // SAFETY: the kernel reads `value`, which outlives the call.
    check(unsafe {
        libc::setsockopt(socket, SOL_XDP, name, (&raw const value).cast(), size_of::<T>() as u32)
    })
    .map(drop)
}

/// Memory that is never unmapped: a ring of `socket`, or with -1 the process's own.
fn map(length: usize, socket: c_int, offset: u64) -> io::Result<*mut u8> {
    let flags: c_int = if socket < 0 { libc::MAP_PRIVATE | libc::MAP_ANONYMOUS } else { libc::MAP_SHARED };
    // SAFETY: a new mapping disturbs no other.
    let start = unsafe {
        libc::mmap(null_mut(), length, libc::PROT_READ | libc::PROT_WRITE, flags, socket, offset as _)
    };
    if start == libc::MAP_FAILED { Err(io::Error::last_os_error()) } else { Ok(start.cast()) }
}

/// Sends numbered 64-byte frames without a copy.
fn send(device: u32, to: u8) -> io::Result<()> {
    let (slots, mut headers): (usize, [u8; 42]) = (RING as usize, HEADERS);
    headers[5] = to;
    let memory: *mut u8 = map(slots * CHUNK, -1, 0)?;
    // SAFETY: the structures are valid as zeros, and each pointer stays within a mapping that lives for ever, at the
    // offsets that the kernel gave. A frame is written only after the kernel has completed it.
    unsafe {
        for slot in 0..slots {
            memory.add(slot * CHUNK).cast::<[u8; 42]>().write(headers);
        }
        let socket: c_int = check(libc::socket(libc::AF_XDP, libc::SOCK_RAW, 0))?;
        let mut region: libc::xdp_umem_reg = std::mem::zeroed();
        (region.addr, region.len, region.chunk_size) = (memory as u64, (slots * CHUNK) as u64, CHUNK as u32);
        set_option(socket, libc::XDP_UMEM_REG, region)?;
        for ring in [libc::XDP_UMEM_FILL_RING, libc::XDP_UMEM_COMPLETION_RING, libc::XDP_TX_RING] {
            set_option(socket, ring, RING)?;
        }
        let mut at: libc::xdp_mmap_offsets = std::mem::zeroed();
        let mut length = size_of_val(&at) as u32;
        check(libc::getsockopt(socket, SOL_XDP, libc::XDP_MMAP_OFFSETS, (&raw mut at).cast(), &mut length))?;
        let transmit: *mut u8 =
            map(at.tx.desc as usize + slots * 16, socket, libc::XDP_PGOFF_TX_RING as u64)?;
        let done: *mut u8 =
            map(at.cr.desc as usize + slots * 8, socket, libc::XDP_UMEM_PGOFF_COMPLETION_RING)?;
        let mut address: libc::sockaddr_xdp = std::mem::zeroed();
        (address.sxdp_family, address.sxdp_flags, address.sxdp_ifindex) =
            (libc::AF_XDP as u16, libc::XDP_ZEROCOPY, device);
        check(libc::bind(socket, (&raw const address).cast(), size_of_val(&address) as u32))?;
        // igb sends without a copy only beside a program, and restarts the link for it.
        attach_counter(device)?;
        std::thread::sleep(Duration::from_secs(4));

        let index = |ring: *mut u8, offset: u64| AtomicU32::from_ptr(ring.add(offset as usize).cast());
        let descriptors: *mut libc::xdp_desc = transmit.add(at.tx.desc as usize).cast();
        let (mut queued, mut completed): (u32, u32) = (0, 0);
        loop {
            for _ in 0..BATCH.min(RING - queued.wrapping_sub(completed)) {
                let slot = (queued % RING) as usize;
                memory.add(slot * CHUNK + HEADERS.len()).cast::<[u8; 4]>().write(queued.to_be_bytes());
                descriptors.add(slot).write(libc::xdp_desc {
                    addr: (slot * CHUNK) as u64,
                    len: FRAME as u32,
                    options: 0,
                });
                queued = queued.wrapping_add(1);
            }
            index(transmit, at.tx.producer).store(queued, Ordering::Release);
            libc::send(socket, null_mut(), 0, libc::MSG_DONTWAIT);
            completed = index(done, at.cr.producer).load(Ordering::Acquire);
            index(done, at.cr.consumer).store(completed, Ordering::Release);
            if queued.wrapping_sub(completed) == RING {
                libc::poll(&mut libc::pollfd { fd: socket, events: libc::POLLOUT, revents: 0 }, 1, 1);
            }
        }
    }
}

pub fn run(arguments: &Arguments) -> io::Result<()> {
    let name = CString::new(arguments.device.as_str())?;
    // SAFETY: the name ends in a zero.
    let device: u32 = unsafe { libc::if_nametoindex(name.as_ptr()) };
    if let Some(to) = arguments.to {
        return send(device, to);
    }
    attach_counter(device)?;
    println!("attached");
    loop {
        std::thread::park();
    }
}
