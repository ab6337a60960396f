//! Answers "this system has no such thing" for each part of Linux's data path.

use std::fs::File;
use std::io;
use std::net::SocketAddr;
use std::path::Path;

use socket2::Socket;

use super::topology::{Card, Core};
use super::types::Truncation;
use crate::units::ByteCount;

pub(crate) fn set_udp_gro(_socket: &Socket, _on: bool) -> bool {
    false
}

pub(crate) fn truncate_batches(_socket: &Socket, _truncation: Truncation) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub(crate) fn report_local_drops(_socket: &Socket, _on: bool) -> bool {
    false
}

pub(crate) fn take_queued_error(_socket: &Socket) -> Option<io::Error> {
    None
}

pub(crate) fn socket_drops(_socket: &Socket) -> Option<u64> {
    None
}

pub(crate) fn force_receive_buffer(_socket: &Socket, _size: ByteCount) -> bool {
    false
}

pub(crate) fn set_rcvlowat(_socket: &Socket, _size: ByteCount) -> bool {
    false
}

pub(crate) fn poll_driver(_socket: &Socket) {}

pub(crate) fn stop_preempting() {}

pub(crate) fn ignore_senders(_socket: &Socket, _senders: &[SocketAddr]) {}

pub(crate) fn lead_port_group(_socket: &Socket) -> bool {
    false
}

pub(crate) fn join_port_group(_socket: &Socket) {}

pub(crate) fn trusted_counter() -> Option<&'static str> {
    None
}

pub(crate) fn cores(_root: &Path, ids: &[usize]) -> Vec<Core> {
    ids.iter().map(|&id| Core { id, ..Core::default() }).collect()
}

pub(crate) fn cards(_root: &Path, _interface: &str, _index: Option<u32>) -> Vec<Card> {
    Vec::new()
}

pub(crate) fn cpuset() -> Option<Vec<usize>> {
    None
}

pub(crate) fn locks_are_host_wide() -> bool {
    false
}

pub(crate) fn lock_core(_core: usize) -> io::Result<Option<File>> {
    Ok(None)
}
