//! The tasks of a test of requests, on either protocol.

use std::sync::Arc;

use super::classic::bounce;
use super::spec::StreamSpec;
use crate::plan::{Bounceback, Dial, Transport};
use crate::protocol::packed::side_connection::SideRequest;
use crate::reconnect::StreamKey;
use crate::task::{Carrier, DatagramExchange, Exchange, Job, Reconnection, Requester, Task};
use crate::units::ByteCount;
use crate::wire::datagram::HeaderFormat;

/// Requests on one TCP connection, with iperf 2's header.
pub(super) fn exchange(spec: &StreamSpec, Bounceback { hold, quick_ack, reply, .. }: Bounceback) -> Exchange {
    let size = spec.load().block;
    let reply = reply.unwrap_or(size);
    let (trip_times, tos) = (spec.trip_times, spec.socket.tos);
    let codec = Arc::new(bounce::Request { size, reply, hold, quick_ack, trip_times, tos });
    Exchange { size, reply, hold, quick_ack, codec }
}

/// A stream that makes an `amount` of requests. Over UDP they have this `format` and start with this `header`. Those
/// that each have a connection take the way of `dial`, and name their stream by `key`.
pub(super) fn requester(
    spec: &StreamSpec,
    bounce: Bounceback,
    amount: Option<ByteCount>,
    (format, header): (HeaderFormat, &[u8]),
    (dial, key): (Dial, StreamKey),
) -> Task {
    let size = spec.load().block;
    let padded =
        |header: &[u8]| header.iter().copied().chain(std::iter::repeat(0)).take(size.as_usize()).collect();
    let carrier = match (spec.replies(), spec.transport) {
        (Some(replies), Transport::Udp) => {
            Carrier::Datagrams(DatagramExchange { request: padded(header), format, replies })
        }
        (Some(replies), Transport::Tcp) => {
            let request = padded(&SideRequest::Request(key).encode());
            Carrier::Reconnection(Box::new(Reconnection { dial, request, reply: replies.size }))
        }
        (None, _) => Carrier::Connection(exchange(spec, bounce)),
    };
    let Bounceback { burst, period, hold, .. } = bounce;
    let count = amount.map(|amount| amount.0.div_ceil(size.0));
    let mut task =
        spec.task(Job::Request(Requester { carrier, trip_times: spec.trip_times, burst, period, count }));
    task.timing.gap = hold;
    task
}
