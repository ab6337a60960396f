//! The send and receive loops: written once, generic over the backend, and blind to the protocols.

mod bounce;
mod bursts;
mod control;
mod cork;
mod evidence;
mod host_change;
mod host_watch;
mod inbox;
mod intervals;
mod low_water;
mod marks;
pub(crate) mod memory;
mod meter;
mod payload;
mod read_pace;
mod receive_accounting;
mod receive_bytes;
mod receive_datagrams;
mod reconnect;
mod refusals;
mod request;
mod request_datagrams;
mod request_ledger;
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

/// The parts that do no I/O and read no clock, which the simulator runs too.
#[cfg(test)]
pub(crate) mod pure {
    pub(crate) use super::control::Order;
    pub(crate) use super::meter::{Kind, SocketCounters};
    pub(crate) use super::receive_accounting::{ReceiveAccounting, ReceivingSocket};
    pub(crate) use super::request::{Agenda, Request};
    pub(crate) use super::request_ledger::{AwaitedReply, RequestLedger};
    pub(crate) use super::run::{Run, broken};
}
