//! The program on one interface, and what the streams through it share.

use std::error::Error;
use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Mutex;

use aya::maps::{Map, MapData, ProgramArray};
use aya::programs::links::FdLink;
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};
use aya_obj::generated::bpf_map_type;

use super::assembler::{Assembler, PROGRAM_NAME};
use super::frame::UdpFlow;
use super::program::{self, BUCKETS, FLOWS_IN_BUCKET, Tap};
use super::queue::Queues;
use crate::lock::lock;
use crate::sys::next_hop::Link;

/// Each flow's ring is the kernel's memory, and a client chooses how many flows there are.
const MAX_FLOWS: usize = 128;

pub(super) struct Attachment {
    /// As it was before the program came.
    pub card: Link,
    pub queues: Queues,
    taps: Mutex<Taps>,
    /// The kernel detaches the program when this closes, however the process ends.
    _link: FdLink,
}

struct Taps {
    /// Making one reads all of the kernel's types.
    loader: EbpfLoader<'static>,
    buckets: ProgramArray<MapData>,
    flows: Vec<Tap>,
}

/// The system's error beneath one of the crates', or else that one's words.
pub(super) fn cause_of(error: impl Error + 'static) -> io::Error {
    let mut chain = std::iter::successors(Some(&error as &dyn Error), |&error| error.source());
    match chain.find_map(|error| error.downcast_ref::<io::Error>()?.raw_os_error()) {
        Some(code) => io::Error::from_raw_os_error(code),
        None => io::Error::other(error.to_string()),
    }
}

/// The map, and its descriptor for a program to name it by.
pub(super) fn create_map(kind: bpf_map_type, value_size: u32, entries: u32) -> io::Result<(MapData, RawFd)> {
    let key_size = if value_size == 0 { 0 } else { 4 };
    let shape = aya_obj::Map::new_from_params(kind as u32, key_size, value_size, entries, 0);
    let map = MapData::create(shape, PROGRAM_NAME, None).map_err(cause_of)?;
    let descriptor = map.fd().as_fd().as_raw_fd();
    Ok((map, descriptor))
}

fn program_of(file: &mut Ebpf) -> io::Result<&mut Xdp> {
    file.program_mut(PROGRAM_NAME).ok_or(io::ErrorKind::NotFound)?.try_into().map_err(cause_of)
}

fn load(loader: &mut EbpfLoader<'_>, code: Assembler) -> io::Result<Ebpf> {
    let mut file = loader.load(&code.into_elf().map_err(cause_of)?).map_err(cause_of)?;
    program_of(&mut file)?.load().map_err(cause_of)?;
    Ok(file)
}

impl Attachment {
    pub fn new(card: Link) -> io::Result<Self> {
        let (map, descriptor) = create_map(bpf_map_type::BPF_MAP_TYPE_PROG_ARRAY, 4, BUCKETS)?;
        let buckets = ProgramArray::try_from(Map::ProgramArray(map)).map_err(cause_of)?;
        let mut loader = EbpfLoader::new();
        loader.btf(None);
        let mut file = load(&mut loader, program::dispatcher(descriptor))?;
        let program = program_of(&mut file)?;
        let id = program.attach_to_if_index(card.index, XdpMode::Driver).map_err(|error| match error {
            // That is aya's second try, after the driver has refused the link with this error.
            aya::programs::ProgramError::XdpError(_) => io::Error::from_raw_os_error(libc::EINVAL),
            error => cause_of(error),
        })?;
        let link = program.take_link(id).map_err(cause_of)?.try_into().map_err(cause_of)?;
        let taps = Mutex::new(Taps { loader, buckets, flows: Vec::new() });
        Ok(Self { card, queues: Queues::default(), taps, _link: link })
    }

    /// Takes a flow's frames from now on. The tap's maps stay open until [`Attachment::remove`].
    pub fn add(&self, tap: Tap) -> io::Result<()> {
        let mut taps = lock(&self.taps);
        let bucket = program::bucket_of(tap.flow);
        if taps.flows.len() >= MAX_FLOWS || taps.in_bucket(bucket).len() >= FLOWS_IN_BUCKET {
            let why = format!("it receives at most {MAX_FLOWS} streams at once");
            return Err(io::Error::new(io::ErrorKind::OutOfMemory, why));
        }
        // The newest comes first, should an ending stream still have the same ports.
        taps.flows.insert(0, tap);
        taps.rewrite(bucket).inspect_err(|_| _ = taps.flows.remove(0))
    }

    pub fn remove(&self, flow: UdpFlow, ring: RawFd) {
        let mut taps = lock(&self.taps);
        let bucket = program::bucket_of(flow);
        taps.flows.retain(|tap| tap.ring != ring);
        if taps.rewrite(bucket).is_err() {
            // The bucket's other flows go on through their sockets.
            let _ = taps.buckets.clear_index(&bucket);
        }
    }
}

impl Taps {
    fn in_bucket(&self, bucket: u32) -> Vec<Tap> {
        self.flows.iter().copied().filter(|tap| program::bucket_of(tap.flow) == bucket).collect()
    }

    /// The kernel swaps a bucket's program between two frames.
    fn rewrite(&mut self, bucket: u32) -> io::Result<()> {
        let taps = self.in_bucket(bucket);
        if taps.is_empty() {
            return self.buckets.clear_index(&bucket).map_err(cause_of);
        }
        let mut file = load(&mut self.loader, program::bucket(&taps))?;
        self.buckets.set(bucket, program_of(&mut file)?.fd().map_err(cause_of)?, 0).map_err(cause_of)
    }
}
