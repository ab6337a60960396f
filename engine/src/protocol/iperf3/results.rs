//! The results that the two ends exchange, to and from a session's outcomes.

use std::time::Duration;

use serde_json::Value;

use super::control::Control;
use super::messages::{Results, StreamResult, stream_id};
use crate::plan::Transport;
use crate::protocol::channel::message::Message;
use crate::protocol::io::StreamId;
use crate::protocol::packed::peer_stats::PeerStats;
use crate::protocol::session::Session;
use crate::protocol::state::StreamState;
use crate::report::{CpuUse, DatagramFigures, End, Figures, Flow, TcpFigures, TestInfo, TestReport};
use crate::task::Outcome;
use crate::units::{ByteCount, Share};

/// What a real peer's habits do to its figures.
#[derive(Clone, Copy)]
pub(super) struct Peer {
    /// The test ran on after it had sent all, which it counts as sending.
    pub idled: bool,
    /// It ended the test while datagrams were on their way, which it never read. They are not known to be lost.
    pub stops_reading: bool,
}

fn stream_result(
    index: usize,
    outcome: &Outcome,
    with_peer_stats: bool,
    without_omitted_loss: bool,
) -> StreamResult {
    let (figures, omitted) = (&outcome.local.figures, outcome.omitted.datagrams);
    let counts = figures.datagrams.unwrap_or_default();
    let omitted_loss = if without_omitted_loss { 0 } else { omitted.lost };
    StreamResult {
        id: stream_id(index),
        bytes: figures.bytes.0,
        retransmits: figures.tcp.map_or(Value::from(-1), |tcp| tcp.retransmits.into()),
        jitter: counts.jitter.as_secs_f64(),
        errors: Some(counts.lost + omitted_loss),
        omitted_errors: Some(omitted_loss),
        packets: Some(counts.total + omitted.total),
        omitted_packets: Some(omitted.total),
        start_time: 0.0,
        end_time: figures.duration().as_secs_f64(),
        ringperf: with_peer_stats.then(|| outcome.local.to_peer_stats().numbers().to_vec()),
    }
}

/// Tells a peer on the channel all that this end knows of each stream.
pub(super) fn send_totals(session: &mut Session, control: &Control) {
    let ends: Vec<_> = session.outcomes(None).map(|outcome| Box::new(outcome.local.clone())).collect();
    for (end, stream) in ends.into_iter().zip(0..) {
        control.send_message(session, &Message::Totals { stream, end });
    }
}

/// Keeps what a peer on the channel says of a stream that has ended, or is about to.
pub(super) fn take_totals(session: &mut Session, stream: u32, mut end: End) {
    if let Some(counts) = &mut end.figures.datagrams {
        counts.lost = counts.lost.min(counts.total);
    }
    if let Some(stream) = session.streams.get_mut(stream as usize) {
        stream.peer_totals = Some(Box::new(end));
    }
}

/// This end's results. A released ringperf gets peer statistics with them. Before 3.13 a peer takes all loss for the test's, so
/// it is not told of the warm-up's.
pub(super) fn of_session(session: &Session, with_peer_stats: bool, without_omitted_loss: bool) -> Results {
    let cpu = session.cpu_use();
    let has_retransmits =
        session.outcomes(Some(Flow::Sending)).next().map(|sender| sender.local.figures.tcp.is_some());
    Results {
        cpu_util_total: cpu.user.percent() + cpu.system.percent(),
        cpu_util_user: cpu.user.percent(),
        cpu_util_system: cpu.system.percent(),
        sender_has_retransmits: has_retransmits.map_or(-1, i32::from).into(),
        congestion_used: session.outcomes(None).find_map(|outcome| outcome.congestion.clone()),
        streams: session
            .outcomes(None)
            .enumerate()
            .map(|(index, outcome)| stream_result(index, outcome, with_peer_stats, without_omitted_loss))
            .collect(),
        ..Results::default()
    }
}

fn find(results: &Results, index: usize) -> Option<&StreamResult> {
    let id = stream_id(index);
    results
        .streams
        .get(index)
        .filter(|stream| stream.id == id)
        .or_else(|| results.streams.iter().find(|stream| stream.id == id))
}

fn is_ringperfs(stream: &StreamResult, state: &StreamState) -> bool {
    stream.ringperf.is_some() || state.peer_totals.is_some()
}

/// The datagrams that the peer's sender sent, with the omitted ones.
fn datagrams_sent(stream: &StreamResult, state: &StreamState, info: &TestInfo) -> u64 {
    let packets = stream.packets.unwrap_or(0);
    // A real iperf3 numbers a datagram before it sends it, and may be stopped in between.
    if !is_ringperfs(stream, state) && info.omit.is_zero() {
        packets.min(stream.bytes.div_ceil(info.block_size.0))
    } else {
        packets
    }
}

/// This end's receivers, each with the result of the peer's sender.
pub(super) fn of_senders<'a>(
    session: &Session,
    results: &'a Results,
) -> impl Iterator<Item = (StreamId, &'a StreamResult)> {
    let receivers = session.streams.iter().enumerate().filter(|(_, stream)| stream.flow == Flow::Receiving);
    receivers.filter_map(|(index, _)| Some((StreamId(index), find(results, index)?)))
}

/// All that is to come to a receiver: bytes on TCP, datagrams on UDP.
pub(super) fn sent_by_peer(session: &Session, results: &Results, receiver: StreamId) -> Option<u64> {
    let stream = find(results, receiver.0)?;
    let state = &session.streams[receiver.0];
    match session.info_of(state.group).transport {
        Transport::Udp => Some(datagrams_sent(stream, state, &session.info)),
        Transport::Tcp => session.info.omit.is_zero().then_some(stream.bytes),
    }
}

/// `own` is what this end counted after its warm-up.
fn remote_end(stream: &StreamResult, info: &TestInfo, peer_sent: bool, own: u64, lost_tail: u64) -> End {
    if let Some(numbers) = &stream.ringperf {
        return End::from_peer_stats(&PeerStats::from_list(numbers.iter().copied()));
    }
    let seconds = |seconds: f64| Duration::try_from_secs_f64(seconds.min(1e9)).unwrap_or_default();
    let (errors, blocks) = (stream.errors.unwrap_or(0), stream.bytes.div_ceil(info.block_size.0));
    let (total, lost) = match (stream.omitted_packets, stream.omitted_errors) {
        _ if peer_sent => (blocks, 0),
        (Some(packets), Some(omitted)) => {
            (stream.packets.unwrap_or(0).saturating_sub(packets), errors.saturating_sub(omitted))
        }
        _ if info.omit.is_zero() => (stream.packets.unwrap_or(0), errors),
        // Before 3.13 only the bytes leave the warm-up out, so the loss is what they lack of what was sent.
        _ => {
            let lost = own.saturating_sub(blocks + lost_tail).min(errors);
            (blocks + lost, lost)
        }
    };
    let jitter = if peer_sent { Duration::ZERO } else { seconds(stream.jitter) };
    let datagrams = DatagramFigures { total, lost: lost.min(total), jitter, ..DatagramFigures::default() };
    let retransmits = stream.retransmits.as_u64().filter(|&count| peer_sent && count < 1 << 40);
    let udp = info.transport == Transport::Udp;
    let figures = Figures {
        end: seconds(stream.end_time - stream.start_time),
        bytes: ByteCount(stream.bytes),
        datagrams: udp.then_some(datagrams),
        tcp: retransmits
            .filter(|_| !udp)
            .map(|retransmits| TcpFigures { retransmits, ..TcpFigures::default() }),
        ..Figures::default()
    };
    End { figures, ..End::default() }
}

/// How long a sender took, by its receiver's figures and the datagrams that were lost after those.
fn time_to_send(received: &Figures, lost_tail: u64) -> Duration {
    let seen = received.datagrams.map_or(1, |counts| counts.total);
    let seconds = received.end.as_secs_f64() * (1.0 + lost_tail as f64 / seen as f64);
    Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)
}

/// Adds the peer's results to the session's outcomes, and counts the datagrams that were lost at the tail.
pub(super) fn merge(session: &mut Session, results: &Results, peer: Peer) {
    let info = &*session.info;
    for (index, state) in session.streams.iter_mut().enumerate() {
        let Some(stream) = find(results, index) else { continue };
        let (sent, is_ringperfs) = (datagrams_sent(stream, state, info), is_ringperfs(stream, state));
        let Some(outcome) = &mut state.outcome else { continue };
        let own = outcome.local.figures.datagrams.map_or(0, |counts| counts.total);
        let (peer_sent, own_in_all) = (state.flow == Flow::Receiving, own + outcome.omitted.datagrams.total);
        let lost_tail = match peer_sent {
            true => sent.saturating_sub(own_in_all),
            false if peer.stops_reading => 0,
            false => own_in_all.saturating_sub(stream.packets.unwrap_or(0)),
        };
        let mut remote = match state.peer_totals.take() {
            Some(end) => *end,
            None => remote_end(stream, info, peer_sent, own, lost_tail),
        };
        if remote.figures.end.is_zero() {
            // Versions before 3.2 send no times.
            remote.figures.end = outcome.local.figures.end;
        }
        if peer_sent && peer.idled && !is_ringperfs && outcome.local.figures.bytes.0 > 0 {
            remote.figures.end = remote.figures.end.min(time_to_send(&outcome.local.figures, lost_tail));
        }
        let receiver = if peer_sent { &mut outcome.local.figures } else { &mut remote.figures };
        receiver.datagrams.iter_mut().for_each(|counts| counts.lose_tail(lost_tail));
        outcome.remote = Some(remote);
    }
}

/// Adds what the peer said of the whole test.
pub(super) fn amend(report: &mut TestReport, results: &Results) {
    let share = |percent: f64| Share(percent / 100.0);
    report.remote_cpu =
        Some(CpuUse { user: share(results.cpu_util_user), system: share(results.cpu_util_system) });
    report.remote_congestion.clone_from(&results.congestion_used);
}
