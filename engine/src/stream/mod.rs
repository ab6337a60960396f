//! The send and receive loops: written once, generic over the backend, and blind to the protocols.

mod bounce;
mod bulk;
mod cadence;
mod control;
mod cues;
mod evidence;
mod host_change;
mod host_watch;
mod inbox;
mod ledger;
mod meter;
mod payload;
mod receive_bytes;
mod receive_datagrams;
mod run;
mod send_bytes;
mod send_datagrams;
mod send_queue;
mod spin;
mod stage;
mod stride;
mod unsent;
mod worker;

pub(crate) use control::Control;
pub(crate) use cues::Cues;
pub(crate) use inbox::{Inbox, Mailbox};
pub(crate) use payload::Source;
pub(crate) use worker::Worker;
