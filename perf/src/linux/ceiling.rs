//! The barest send and receive loops, with no accounting: the most that this kernel gives one core at each end.

use std::fs::File;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use clap::{Args, ValueEnum};
use socket2::{Domain, Socket, Type};

const TCP_BLOCK: usize = 1 << 20;
const HUGE_PAGE: usize = 2 << 20;
const SOCKET_BUFFER: usize = 4 << 20;
const QUIET: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Mode {
    /// Sends UDP with GSO and `sendmmsg`.
    Gso,
    /// Sends UDP one datagram at a time, spinning in between.
    Pace,
    Copy,
    Sendfile,
    /// Receives, and naps when nothing is there.
    Nap,
    /// Receives TCP, and is woken once a block has come.
    Lowat,
}

#[derive(Args)]
pub struct Arguments {
    mode: Mode,
    address: SocketAddr,
    #[arg(long)]
    datagram: Option<usize>,
    #[arg(long, default_value_t = 1.0)]
    seconds: f64,
    #[arg(long, default_value_t = 0)]
    rate: u64,
}

/// Two huge pages of payload.
fn payload() -> &'static mut [u8] {
    let whole: &mut [u8] = vec![0u8; 3 * HUGE_PAGE].leak();
    let start: usize = whole.as_ptr().align_offset(HUGE_PAGE);
    let aligned: &mut [u8] = &mut whole[start..start + 2 * HUGE_PAGE];
    // SAFETY: the advice is about memory that this function owns.
    unsafe { libc::madvise(aligned.as_mut_ptr().cast(), aligned.len(), libc::MADV_HUGEPAGE) };
    aligned.fill(b'7');
    aligned
}

fn set_option(socket: &Socket, level: i32, name: i32, value: i32) -> io::Result<()> {
    // SAFETY: the kernel reads one `int`.
    let result: i32 =
        unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, (&raw const value).cast(), 4) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Message headers over pieces of the payload, good for the life of the process.
fn messages(size: usize) -> Vec<libc::mmsghdr> {
    let pieces = payload().chunks_exact_mut(size).take(if size > 16_384 { 8 } else { 64 });
    let header = |piece: &mut [u8]| {
        // SAFETY: a header of zeros is valid.
        let mut header: libc::mmsghdr = unsafe { std::mem::zeroed() };
        header.msg_hdr.msg_iov =
            Box::leak(Box::new(libc::iovec { iov_base: piece.as_mut_ptr().cast(), iov_len: size }));
        header.msg_hdr.msg_iovlen = 1;
        header
    };
    pieces.map(header).collect()
}

fn spin_until(moment: Instant) {
    while Instant::now() < moment {}
}

/// One step of the sender's loop.
fn sender<'a>(
    socket: &'a Socket,
    arguments: &Arguments,
) -> io::Result<Box<dyn FnMut() -> io::Result<()> + 'a>> {
    let (size, block): (usize, &[u8]) = (arguments.datagram.unwrap_or(TCP_BLOCK), &payload()[..TCP_BLOCK]);
    Ok(match arguments.mode {
        Mode::Gso => {
            set_option(socket, libc::SOL_UDP, libc::UDP_SEGMENT, size as i32)?;
            let mut headers: Vec<libc::mmsghdr> = messages(size * (65_507 / size).min(128));
            Box::new(move || {
                // SAFETY: the headers point to memory that is never freed.
                unsafe { libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), headers.len() as u32, 0) };
                Ok(())
            })
        }
        Mode::Pace => {
            let (gap, mut due) =
                (Duration::from_secs_f64(size as f64 * 8.0 / arguments.rate as f64), Instant::now());
            Box::new(move || {
                due += gap;
                spin_until(due);
                socket.send(&block[..size]).map(drop)
            })
        }
        Mode::Sendfile => {
            let file: File = ringperf_engine::internals::payload_file(block)?;
            Box::new(move || socket.sendfile(&file, 0, std::num::NonZeroUsize::new(TCP_BLOCK)).map(drop))
        }
        _ => Box::new(move || socket.send(block).map(drop)),
    })
}

/// Receives until the sender falls quiet, and prints the bits a second.
fn receive(mut socket: Socket, arguments: &Arguments) -> io::Result<()> {
    let udp: bool = arguments.datagram.is_some();
    let mut headers: Vec<libc::mmsghdr> = messages(if udp { 1 << 16 } else { TCP_BLOCK });
    socket.set_reuse_address(true)?;
    if udp {
        set_option(&socket, libc::SOL_UDP, libc::UDP_GRO, 1)?;
    }
    socket.bind(&arguments.address.into())?;
    if !udp {
        socket = socket.listen(1).and_then(|()| socket.accept())?.0;
    }
    let naps: bool = arguments.mode == Mode::Nap;
    if !naps {
        set_option(&socket, libc::SOL_SOCKET, libc::SO_RCVLOWAT, TCP_BLOCK as i32)?;
    }
    let (mut span, mut bytes): (Option<(Instant, Instant)>, u64) = (None, 0);
    while span.is_none_or(|(_, last)| last.elapsed() < QUIET) {
        let waiting: i32 = if span.is_some() && naps { libc::MSG_DONTWAIT } else { libc::MSG_WAITFORONE };
        let (flags, room) =
            if udp { (waiting, headers.len() as u32) } else { (waiting | libc::MSG_TRUNC, 1) };
        // SAFETY: the headers point to memory that is never freed.
        let count: i32 = unsafe {
            libc::recvmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), room, flags, std::ptr::null_mut())
        };
        match headers[..count.max(0) as usize].iter().map(|header| u64::from(header.msg_len)).sum::<u64>() {
            0 => std::thread::sleep(Duration::from_micros(50)),
            read => {
                (bytes, span) =
                    (bytes + read, Some((span.map_or_else(Instant::now, |(first, _)| first), Instant::now())))
            }
        }
    }
    span.into_iter().try_for_each(|(first, last)| {
        writeln!(io::stdout(), "{}", bytes as f64 * 8.0 / (last - first).as_secs_f64())
    })
}

pub fn run(arguments: &Arguments) -> io::Result<()> {
    let socket: Socket = Socket::new(
        Domain::for_address(arguments.address),
        if arguments.datagram.is_some() { Type::DGRAM } else { Type::STREAM },
        None,
    )?;
    if arguments.datagram.is_some() {
        socket
            .set_send_buffer_size(SOCKET_BUFFER)
            .and_then(|()| socket.set_recv_buffer_size(SOCKET_BUFFER))?;
    }
    if matches!(arguments.mode, Mode::Nap | Mode::Lowat) {
        return receive(socket, arguments);
    }
    socket.connect(&arguments.address.into())?;
    let mut step = sender(&socket, arguments)?;
    let end: Instant = Instant::now() + Duration::from_secs_f64(arguments.seconds);
    while Instant::now() < end {
        step()?;
    }
    Ok(())
}
