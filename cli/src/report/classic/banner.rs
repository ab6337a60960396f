//! The settings at the head of a classic report.

use ringperf_engine::{ByteCount, Flow, Listening, StreamInfo, TestInfo, Transport, Workload, printable};

use crate::report::{Style, push_line};

const RULE: &str = "------------------------------------------------------------";

fn buffer_line(style: &Style, transport: Transport, granted: ByteCount, out: &mut String) {
    let name = if transport == Transport::Tcp { "TCP window size" } else { "UDP buffer size" };
    let note = match style.window {
        None => " (default)".to_owned(),
        Some(asked) if asked != granted => format!(" (WARNING: requested {})", style.units.amount(asked)),
        Some(_) => String::new(),
    };
    push_line!(out, "{name}: {}{note}\n{RULE}", style.units.amount(granted));
}

fn bind_line(style: &Style, out: &mut String) {
    style.bound.iter().for_each(|host| push_line!(out, "Binding to local address {}", printable(host)));
}

pub fn server(style: &Style, port: &Listening, out: &mut String) {
    let (first, address) = (port.address.port(), port.address.ip());
    let ports = if port.port_count > 1 {
        format!("ports {first}-{}", first + (port.port_count - 1))
    } else {
        format!("port {first}")
    };
    push_line!(out, "{RULE}\nServer listening on {} {ports}", port.transport.name());
    bind_line(style, out);
    if address.is_multicast() {
        push_line!(out, "Joining multicast group  {address}");
    }
    if port.transport == Transport::Udp {
        push_line!(
            out,
            "Receiving {} byte datagrams",
            style.block_size.map_or(if address.is_ipv6() { 1450 } else { 1470 }, |size| size.0)
        );
    }
    if let Some((key, lifetime)) = &style.permit_key {
        let expiry = lifetime.map_or("never expires".to_owned(), |time| {
            format!("timeout in {:.1} seconds", time.as_secs_f64())
        });
        push_line!(out, "Permit key is '{}' ({expiry})", printable(key));
    }
    buffer_line(style, port.transport, port.buffer, out);
}

pub fn client(style: &Style, test: &TestInfo, stream: &StreamInfo, out: &mut String) {
    push_line!(
        out,
        "{RULE}\nClient connecting to {}, {} port {}",
        printable(&test.peer_name),
        test.transport.name(),
        test.peer.port()
    );
    bind_line(style, out);
    match test.workload {
        Workload::Isochronous(load) => {
            let [mean, deviation] = [load.mean, load.deviation].map(|rate| style.units.rate(rate));
            push_line!(
                out,
                "Isochronous: {:.2} frames/sec mean={mean}/s, stddev={deviation}/s",
                load.frame_rate
            );
        }
        Workload::Bounceback(bounce) => {
            push_line!(
                out,
                "Bursting: {} writes {} times every {:.2} second(s)",
                style.units.amount(test.block_size),
                bounce.burst,
                bounce.period.as_secs_f64()
            );
            push_line!(
                out,
                "Bounce-back test (size={}) (server hold req={} usecs)",
                style.units.amount(test.block_size),
                bounce.hold.as_micros()
            );
        }
        Workload::ConnectOnly(_) => push_line!(out, "TCP three-way-handshake (3WHS) only"),
        _ => {}
    }
    if test.transport == Transport::Udp {
        push_line!(out, "Sending {} byte datagrams", test.block_size.0);
    }
    if test.peer.ip().is_multicast() {
        push_line!(out, "Setting multicast TTL to {}", test.socket.ttl.unwrap_or(1));
    }
    if let Some(tos) = test.socket.tos.filter(|_| style.detailed) {
        push_line!(out, "TOS set to {tos:#x} (dscp={},ecn={})", tos >> 2, tos & 3);
    }
    if let Some(name) =
        &test.socket.congestion.as_ref().filter(|_| style.detailed && test.transport == Transport::Tcp)
    {
        push_line!(out, "TCP congestion control set to {}", printable(name));
    }
    buffer_line(
        style,
        test.transport,
        if stream.flow == Flow::Sending { stream.send_buffer } else { stream.receive_buffer },
        out,
    );
}
