//! Sockets, options, control messages, clocks and cores: what differs between systems.
//!
//! Each system provides the same functions: `family` holds what all Unix systems share (or Windows),
//! `os` what is particular to one, and `fast` Linux's data path (or its absence).

pub(crate) mod address_space;
pub mod clock;
pub(crate) mod cores;
pub(crate) mod counters;
pub(crate) mod interfaces;
#[cfg(not(target_os = "linux"))]
mod not_linux;
mod options;
mod peer_socket;
pub(crate) mod topology;
mod types;

#[cfg_attr(unix, path = "unix/mod.rs")]
#[cfg_attr(windows, path = "windows.rs")]
mod family;

#[cfg_attr(target_os = "linux", path = "linux/mod.rs")]
#[cfg_attr(all(unix, not(target_os = "linux")), path = "bsd.rs")]
#[cfg(unix)]
mod os;

#[cfg_attr(fast_path, path = "linux/fast.rs")]
#[cfg_attr(not(fast_path), path = "without_fast_path.rs")]
pub(crate) mod fast;

pub(crate) use family::*;
#[cfg(not(target_os = "linux"))]
pub(crate) use not_linux::*;
pub(crate) use options::*;
#[cfg(unix)]
pub(crate) use os::*;
pub use peer_socket::PeerSocket;
pub(crate) use peer_socket::{PollSet, Waker, may_write_again, wait, wait_any};
pub use types::*;
