//! The one place that decides which techniques a stream uses. It is asked before the stream starts.

use crate::plan::{BackendKind, Payload, Spin, Technique, Tuning};
use crate::task::{ByteReceiver, Job, Pace, Task};
use crate::units::ByteCount;

/// With more of a test's threads than this on each core, each takes little memory.
pub(crate) const MANY_THREADS_PER_CORE: usize = 8;
/// Up to this many on a core, a receiver is tuned as if it had the core to itself.
const FEW_THREADS_PER_CORE: usize = 2;
/// Up to this many on a core, the scheduler's own turns come round in time, and cost less.
const TURNS_FROM: usize = 64;
/// A smaller write is cheaper to copy.
const SMALLEST_SENDFILE: ByteCount = ByteCount(64 << 10);
/// A nap's worth of datagrams must fit the socket.
const SMALLEST_BUFFER_FOR_NAPS: ByteCount = ByteCount(400 << 10);

/// What a stream has found out about its host and its socket.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Facts {
    /// Linux's data path is built in.
    pub fast_path: bool,
    pub threads_per_core: usize,
    pub has_own_core: bool,
    /// The socket is a listener's.
    pub shared_socket: bool,
    pub receive_buffer: ByteCount,
    /// A driver's poll brings the socket's packets, as a card's does.
    pub has_receive_queue: bool,
    /// The congestion control is a version of BBR.
    pub uses_bbr: bool,
    /// The interface takes larger packets than can be built from a file's pages, as with BIG TCP.
    pub sendfile_shrinks_packets: bool,
    /// One kernel runs both ends. A stream may hear of it only after its start.
    pub peer_is_local: bool,
}

/// The backend for a job whose user names none, if it opens.
pub(crate) fn preferred_backend(job: &Job, facts: Facts) -> BackendKind {
    let reconnects = matches!(job, Job::CountRequests(_)) || matches!(job, Job::Request(_) if !job.reads());
    match job {
        _ if facts.shared_socket || reconnects => BackendKind::Poll,
        // A ring waits and reads in one call. One for each of many streams costs more than that saves.
        Job::ReceiveBytes(_) if facts.threads_per_core <= FEW_THREADS_PER_CORE => BackendKind::Uring,
        _ => BackendKind::Mmsg,
    }
}

/// Of the techniques that the user allows, those that suit this stream.
pub(crate) fn choose(task: &Task, facts: Facts) -> Tuning {
    let (engine, own_socket) = (&task.engine, !facts.shared_socket);
    let uses_mmsg = facts.fast_path && engine.backend.is_none_or(|kind| kind == BackendKind::Mmsg);
    let bypasses = engine.backend == Some(BackendKind::Xdp);
    let batches = facts.fast_path && own_socket && !bypasses && engine.backend != Some(BackendKind::Poll);
    let is_built_in = |payload: &Payload| matches!(payload, Payload::Digits | Payload::Random);
    let few = facts.threads_per_core <= FEW_THREADS_PER_CORE;
    let may_read_late = |job: &ByteReceiver| {
        let reads_in_time = job.bursts || job.quick_ack || job.rate.is_some();
        facts.fast_path && !reads_in_time && !task.measure.read_lengths && !engine.busy_poll
    };
    // Data that waits in a small fixed buffer would close the window.
    let reads_in_bulk = |job| may_read_late(job) && few && !task.fixed_buffer;
    // Across a veth or the loopback, the core that acknowledges does the sending that follows. Behind a card, late
    // acknowledgements only hold the sender up.
    let shares_sending = facts.peer_is_local && !facts.has_receive_queue;
    let tcp_naps = shares_sending && task.timing.gap.is_zero() && engine.tuning.has(Technique::Naps);
    let suits = |&technique: &Technique| match (technique, &task.job) {
        (Technique::Sendfile, Job::SendBytes(job)) => {
            let large_writes = job.load.any_block && job.load.block >= SMALLEST_SENDFILE;
            // Beside a receiver that naps, it gains a fifth with cubic and loses as much with bbr.
            let gains = !(facts.sendfile_shrinks_packets || (tcp_naps && facts.uses_bbr));
            uses_mmsg && large_writes && job.sends_pattern() && (engine.zerocopy || gains)
        }
        (Technique::NotsentLowat, Job::SendBytes(job)) => facts.fast_path && job.prefetch.is_none(),
        (Technique::Turns, Job::SendBytes(_)) => facts.threads_per_core > TURNS_FROM,
        (Technique::Turns, Job::ReceiveBytes(job)) => may_read_late(job) && !few && !engine.realtime,
        (Technique::Rcvlowat, Job::ReceiveBytes(job)) => reads_in_bulk(job) && !tcp_naps,
        (Technique::Naps, Job::ReceiveBytes(job)) => reads_in_bulk(job) && tcp_naps,
        (Technique::Sndbuf, Job::SendDatagrams(_)) => facts.fast_path && own_socket && !bypasses,
        (Technique::Cork, Job::SendDatagrams(job)) => {
            let precise = facts.has_own_core && engine.spin != Spin::Never;
            let paced = matches!(job.load.pace, Pace::Steady { .. });
            let fixed = is_built_in(&job.payload) && job.load.mix.is_none() && job.load.seed.is_none();
            batches && precise && paced && job.sole_sender && fixed
        }
        (Technique::Naps, Job::ReceiveDatagrams(job)) => {
            // Threads that share a core and nap keep it from the traffic.
            let has_room = (facts.receive_buffer >= SMALLEST_BUFFER_FOR_NAPS || bypasses) && few;
            own_socket && has_room && !engine.busy_poll && job.replies.is_none()
        }
        (Technique::Truncate, Job::ReceiveDatagrams(job)) => {
            batches && engine.offload && !job.reads_each_datagram()
        }
        (Technique::SpreadQueues, _) => task.interrupts.is_some(),
        _ => false,
    };
    engine.tuning.iter().filter(suits).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::{EngineOptions, Measurements};
    use crate::task::{ByteSender, Ending, Load, Timing};

    fn chosen(any_block: bool, threads_per_core: usize, engine: EngineOptions) -> Vec<&'static str> {
        let load = Load {
            delay: std::time::Duration::ZERO,
            pace: Pace::Flat,
            deviation: None,
            block: ByteCount(1 << 20),
            any_block,
            peer_block: None,
            amount: None,
            mix: None,
            seed: None,
        };
        let job = Job::SendBytes(ByteSender::new(load, &Payload::Digits, Ending::Drain));
        let (timing, measure) = (Timing::default(), Measurements::default());
        let task = Task {
            job,
            timing,
            at_barrier: true,
            engine,
            measure,
            fixed_buffer: false,
            tos: None,
            group: 0,
            interrupts: None,
        };
        let facts = Facts {
            fast_path: true,
            threads_per_core,
            has_own_core: true,
            shared_socket: false,
            receive_buffer: ByteCount(0),
            has_receive_queue: true,
            uses_bbr: true,
            sendfile_shrinks_packets: false,
            peer_is_local: false,
        };
        choose(&task, facts).iter().map(Technique::name).collect()
    }

    #[test]
    fn a_sender_gets_what_suits_it_and_is_allowed() {
        let usual = EngineOptions::default;
        assert_eq!(chosen(true, 1, usual()), ["sendfile", "notsent-lowat"]);
        assert_eq!(chosen(false, 100, usual()), ["notsent-lowat", "turns"]);
        assert_eq!(chosen(true, 100, EngineOptions { tuning: Tuning::PLAIN, ..usual() }), [""; 0]);
    }
}
