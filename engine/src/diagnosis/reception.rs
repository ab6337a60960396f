//! What the receivers saw, held against what the senders say that they sent.

use super::Ends;
use crate::stats::Outages;

/// A server may mark otherwise than it was asked to, so the sender's word goes first.
fn tos_of((sender, receiver): &Ends<'_>) -> Option<u8> {
    sender.and_then(|end| end.tos).or_else(|| receiver.as_ref()?.tos)
}

pub(super) fn sent_tos(streams: &[Ends<'_>]) -> Option<u8> {
    tos_of(streams.first()?).filter(|&tos| streams.iter().all(|ends| tos_of(ends) == Some(tos)))
}

pub(super) fn remarked(streams: &[Ends<'_>]) -> Option<u64> {
    streams
        .iter()
        .try_fold(0u64, |sum, ends| Some(sum.saturating_add(ends.1?.reception.remarked(tos_of(ends)?)?)))
}

pub(super) fn outages(streams: &[Ends<'_>]) -> Option<Outages> {
    let settled = |&(sender, receiver): &Ends<'_>| {
        // With the sender's figures, the receiver's have learnt of what was lost at the tail.
        let sent = sender.and(receiver?.figures.datagrams).map(|counts| counts.total);
        Some(receiver?.outages.as_ref()?.settled(sent))
    };
    streams.iter().map(settled).collect::<Option<Vec<_>>>().map(|logs| Outages::of(&logs))
}
