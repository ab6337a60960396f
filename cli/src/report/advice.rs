//! What set a test's rate, and what to try. It names no flag that the test already had.

use ringperf_engine::{DirectionReport, Limit, Role, TestInfo, Transport};

fn of_core(direction: &DirectionReport, test: &TestInfo) -> String {
    let is_sender = direction.limit == Limit::SenderCore;
    let (end, host) =
        if is_sender { ("sender", &direction.sending_host) } else { ("receiver", &direction.receiving_host) };
    let load = host.as_ref().and_then(|host| host.interrupt_core);
    let interrupted =
        load.is_some_and(|load| Some(load.core) == direction.limit_core && load.interrupts.0 > 0.5);
    let streams = if test.streams > 1 { "more streams" } else { "more streams (-P)" };
    let remedy = if interrupted {
        format!("interrupts fill it, so try {streams} on more of the card's queues (ethtool -L)")
    } else if is_sender && test.transport == Transport::Udp {
        format!("try {streams} or larger datagrams")
    } else {
        format!("try {streams}")
    };
    let number = direction.limit_core.map_or(String::new(), |core| format!(" {core}"));
    format!("the {end}'s core{number}; {remedy}, and run `ringperf doctor` there")
}

fn of_path(test: &TestInfo) -> String {
    let or_tcp = if test.transport == Transport::Tcp { ", or TCP's congestion control on it" } else { "" };
    let whence = if test.role == Role::Server { " on the client" } else { "" };
    format!("the path{or_tcp}; `ringperf check HOST`{whence} says what is wrong with it, if anything is")
}

pub fn advice(direction: &DirectionReport, test: &TestInfo) -> String {
    let has_fixed_buffers = test.socket.window.is_some();
    let words = match direction.limit {
        Limit::SenderCore | Limit::ReceiverCore => return of_core(direction, test),
        Limit::Path => return of_path(test),
        Limit::SenderQueue => {
            "the sender's queue, which is shaped or overflowed; see `tc -s qdisc` and `ip -s link` there"
        }
        Limit::ReceiverQueue => {
            "the receiver's ring or backlog, which overflowed; see `ethtool -g` and net.core.netdev_max_backlog there"
        }
        Limit::SenderQuota => "the sender's CPU quota; give its container or cgroup more CPU time",
        Limit::ReceiverQuota => "the receiver's CPU quota; give its container or cgroup more CPU time",
        Limit::ReceiveWindow => match (test.transport, has_fixed_buffers) {
            (Transport::Udp, true) => {
                "the receiver's socket buffer, which overflowed; make it larger, and run `ringperf doctor` there"
            }
            (Transport::Udp, false) => {
                "the receiver's socket buffer, which overflowed; try -w 8M there, and run `ringperf doctor`"
            }
            (_, true) => "the receive window; ask for a larger one, or leave it to the system",
            (_, false) => "the receive window; try a larger -w, or see sysctl net.ipv4.tcp_rmem",
        },
        Limit::SendBuffer if has_fixed_buffers => {
            "the send buffer; ask for a larger one, or leave it to the system"
        }
        Limit::SendBuffer => "the send buffer; try a larger -w, or see sysctl net.ipv4.tcp_wmem",
        Limit::AskedRate => "the asked rate; ask for more to find the limit",
        _ if direction.sending_host.is_some() && direction.receiving_host.is_some() => {
            "unknown: the evidence points nowhere; check the hosts' firewalls, and any counters that moved"
        }
        _ => "unknown: the evidence points nowhere; ringperf on Linux at both ends gives the most",
    };
    words.to_owned()
}
