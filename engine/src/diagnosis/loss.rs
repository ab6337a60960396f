//! Who lost the datagrams.
//!
//! What the test's own sockets counted is certain. The hosts' counters, which other traffic shares, then explain
//! as much of the rest as they can, and never more than was lost.

use super::side::Side;
use crate::report::{Accuracy, Cause, LossSplit};

/// The drops that a host answers for.
#[derive(Clone, Copy, Default)]
struct Claim {
    certain: u64,
    /// With the certain ones.
    likely: f64,
}

/// The frames that the receiver's backlog dropped. Its counter is the whole host's, but each such drop is also the
/// interface's.
fn backlog_drops(receivers: &Side<'_>) -> u64 {
    receivers.count(Cause::Backlog).min(receivers.count(Cause::Receive))
}

/// The frames that the sender's interface dropped. A veth also counts what the receiver's backlog refused.
pub(super) fn transmit_drops(senders: &Side<'_>, receivers: &Side<'_>) -> u64 {
    senders.count(Cause::Transmit) + senders.count(Cause::VethPeer).saturating_sub(backlog_drops(receivers))
}

/// The frames that the receiving host dropped before any socket. Some drivers count a full ring as `rx_dropped`.
pub(super) fn queue_drops(receivers: &Side<'_>) -> u64 {
    let backlog = backlog_drops(receivers);
    let card = receivers.count(Cause::Ring).max(receivers.count(Cause::Receive) - backlog);
    card + receivers.count(Cause::PortBuffer) + backlog + receivers.count(Cause::Ingress)
}

/// The datagrams that never left a qdisc which dropped some. It counts a dropped batch as one, but every datagram that
/// it sends.
fn missing_behind_qdisc(senders: &Side<'_>) -> Option<u64> {
    let batched = senders.evidence().any(|evidence| evidence.drop_weight.is_some());
    let passed = senders.host?.qdisc_packets.filter(|_| batched && senders.count(Cause::Qdisc) > 0)?;
    senders.datagrams()?.total.checked_sub(passed)
}

/// The sending host's claim, and the failed sends that were the doing of the receiver's backlog.
fn sender_claim(senders: &Side<'_>, receivers: &Side<'_>) -> Option<(Claim, f64)> {
    let refused = senders.total(|evidence| Some(evidence.drops? as f64))?;
    let (veth, transmit) = (senders.count(Cause::VethPeer), transmit_drops(senders, receivers));
    // A veth fails a whole batch if it drops the last datagram, and none if it drops only others.
    let certain = if veth == 0 { refused as u64 } else { 0 };
    let by_backlog = refused * backlog_drops(receivers).min(veth) as f64 / veth.max(1) as f64;
    let resent = senders.total(|evidence| Some(evidence.resent? as f64)).unwrap_or(0.0);
    let counted = (senders.count(Cause::Qdisc) + transmit) as f64 - resent;
    let likely = (refused - by_backlog).max(counted).max(missing_behind_qdisc(senders).unwrap_or(0) as f64);
    Some((Claim { certain, likely }, by_backlog))
}

/// The datagrams that the receiving sockets had no room for.
fn socket_claim(receivers: &Side<'_>) -> Option<Claim> {
    let drops = receivers.total(|evidence| Some(evidence.drops? as f64))?;
    let weighed =
        receivers.total(|evidence| Some(evidence.drops? as f64 * evidence.drop_weight.unwrap_or(1.0)))?;
    let damaged = receivers.count(Cause::BadChecksum) as f64;
    if damaged == 0.0 {
        return Some(Claim { certain: drops as u64, likely: weighed });
    }
    // A socket counts a bad checksum as a drop too, unless the kernel found it earlier.
    let overflows = (receivers.count(Cause::SocketBuffer) + receivers.count(Cause::SocketMemory)) as f64;
    Some(Claim {
        certain: 0,
        likely: weighed * (overflows / drops.min(overflows + damaged).max(1.0)).min(1.0),
    })
}

/// Whether the receiver dropped more before its sockets than at them.
pub(super) fn is_before_sockets(receivers: &Side<'_>, at_receiver: u64) -> bool {
    socket_claim(receivers).unwrap_or_default().likely * 2.0 < at_receiver as f64
}

fn receiver_claim(receivers: &Side<'_>, refused_by_backlog: f64) -> Option<Claim> {
    let sockets = socket_claim(receivers)?;
    let batch = receivers.total(|evidence| evidence.drop_weight.or(Some(1.0)))? / receivers.ends.len() as f64;
    // The backlog comes after GRO, so it drops whole batches.
    let backlog = backlog_drops(receivers);
    let queues = (queue_drops(receivers) - backlog) as f64 + refused_by_backlog.max(backlog as f64 * batch);
    Some(Claim { likely: sockets.likely + queues, ..sockets })
}

pub(super) fn split(senders: &Side<'_>, receivers: &Side<'_>) -> Option<LossSplit> {
    let lost = receivers.datagrams()?.lost;
    let (sender, refused_by_backlog) = sender_claim(senders, receivers).unzip();
    let receiver = receiver_claim(receivers, refused_by_backlog.unwrap_or(0.0));
    let damaged = receivers.host.map(|host| {
        let count = [Cause::BadFrame, Cause::BadHeader, Cause::BadChecksum].map(|cause| host.count(cause));
        let certain = receivers.bypassed().damaged;
        Claim { certain, likely: count.iter().sum::<u64>() as f64 + certain as f64 }
    });

    let mut unexplained = lost;
    let shares = [sender, receiver, damaged].map(|claim| {
        let Claim { certain, likely } = claim.unwrap_or_default();
        let taken = certain.min(unexplained);
        unexplained -= taken;
        (taken, (likely - certain as f64).max(0.0))
    });
    let (exact, mut claimed) = (unexplained == 0, shares.iter().map(|share| share.1).sum::<f64>());
    let [at_sender, at_receiver, on_arrival] = shares.map(|(certain, more)| {
        let scale = if claimed > unexplained as f64 { unexplained as f64 / claimed } else { 1.0 };
        let granted = ((more * scale).round() as u64).min(unexplained);
        (unexplained, claimed) = (unexplained - granted, claimed - more);
        (certain + granted, if granted > 0 { Accuracy::Estimate } else { Accuracy::LowerBound })
    });

    let known = |claim: Option<Claim>, (count, accuracy): (u64, Accuracy)| match claim {
        _ if exact => (Some(count), Accuracy::Exact),
        None if unexplained > 0 => (None, Accuracy::Unknown),
        _ => (Some(count), accuracy),
    };
    let (sender, sender_accuracy) = known(sender, at_sender);
    let (receiver, receiver_accuracy) = known(receiver, at_receiver);
    let estimated = [at_sender, at_receiver, on_arrival].iter().any(|share| share.1 == Accuracy::Estimate);
    let rest =
        (unexplained + on_arrival.0, if estimated { Accuracy::Estimate } else { Accuracy::UpperBound });
    let (path, path_accuracy) = known(sender.and(receiver).map(|_| Claim::default()), rest);
    Some(LossSplit {
        sender,
        path,
        receiver,
        damaged: damaged.map(|_| on_arrival.0),
        sender_accuracy,
        path_accuracy,
        receiver_accuracy,
        sender_is_bound: sender_accuracy == Accuracy::LowerBound,
        receiver_is_estimate: receiver_accuracy == Accuracy::Estimate,
    })
}
