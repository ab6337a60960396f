//! The send and receive loops: written once, generic over the backend, and blind to the protocols.

mod bounce;
mod control;
mod cork;
mod evidence;
mod host_change;
mod host_watch;
mod inbox;
mod intervals;
mod low_water;
mod meter;
mod payload;
mod receive_accounting;
mod receive_bytes;
mod receive_datagrams;
mod reconnect;
mod refusals;
mod request;
mod request_datagrams;
mod run;
mod send_bytes;
mod send_datagrams;
mod send_queue;
mod send_schedule;
mod start_barrier;
mod timeline;
mod unsent;
mod verify;
mod waiter;
mod warm_up;
mod worker;
mod write;

pub(crate) use control::Control;
pub(crate) use inbox::{Inbox, Mailbox};
pub(crate) use payload::Source;
pub(crate) use start_barrier::StartBarrier;
pub(crate) use worker::Worker;
