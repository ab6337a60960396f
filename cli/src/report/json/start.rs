//! The `start` object.

use std::time::SystemTime;

use ringperf_engine::{Direction, Length, Role, StreamInfo, TestInfo, Transport, host};
use serde_json::{Value, json};

use super::{VERSION, extend, http_time, number, socket_number};

/// An interval this long stands for `-i 0`.
const NO_INTERVAL_SECONDS: f64 = 1e9;

pub fn bare() -> Value {
    json!({ "connected": [], "version": VERSION, "system_info": host::system() })
}

fn test_start(test: &TestInfo) -> Value {
    json!({
        "protocol": test.transport_name(),
        "num_streams": test.streams,
        "blksize": test.block_size.0,
        "omit": number(test.omit.as_secs_f64()),
        "duration": number(if let Length::Time(time) = test.length { time.as_secs_f64() } else { 0.0 }),
        "bytes": if let Length::Bytes(amount) = test.length { amount.0 } else { 0 },
        "blocks": if let Length::Blocks(count) = test.length { count } else { 0 },
        "reverse": u8::from(test.direction == Direction::Reverse),
        "tos": test.socket.tos.unwrap_or(0),
        "target_bitrate": test.rate.unwrap_or_default().0,
        "bidir": u8::from(!matches!(test.direction, Direction::Forward | Direction::Reverse)),
        "fqrate": test.socket.kernel_pacing.unwrap_or_default().0,
        "interval": number(test.interval.map(|time| time.as_secs_f64()).filter(|&seconds| seconds < NO_INTERVAL_SECONDS).unwrap_or(0.0)),
        "gso": u8::from(test.offload),
        "gro": u8::from(test.offload),
    })
}

pub fn of(test: &TestInfo, streams: &[StreamInfo]) -> Value {
    let connection = |stream: &StreamInfo| {
        json!({
            "socket": socket_number(stream),
            "local_host": stream.local.ip().to_string(),
            "local_port": stream.local.port(),
            "remote_host": stream.peer.ip().to_string(),
            "remote_port": stream.peer.port(),
        })
    };
    let since_epoch = test.started.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let mut start = bare();
    start["connected"] = streams.iter().map(connection).collect();
    start["timestamp"] = json!({ "time": http_time(test.started), "timesecs": since_epoch.as_secs(), "timemillisecs": since_epoch.as_millis() as u64 });
    start[if test.role == Role::Client { "connecting_to" } else { "accepted_connection" }] =
        json!({ "host": test.peer_name, "port": test.peer.port() });
    start["cookie"] = test.cookie.clone().unwrap_or_default().into();
    match test.socket.mss {
        _ if test.transport == Transport::Udp || test.socket.sctp => {}
        Some(mss) => start["tcp_mss"] = mss.0.into(),
        None => {
            start["tcp_mss_default"] = test
                .control_mss
                .or(streams.first().and_then(|stream| stream.mss))
                .unwrap_or_default()
                .0
                .into()
        }
    }
    let more = json!({
        "target_bitrate": test.rate.unwrap_or_default().0,
        "fq_rate": test.socket.kernel_pacing.unwrap_or_default().0,
        "sock_bufsize": test.socket.window.unwrap_or_default().0,
        "sndbuf_actual": streams.first().map_or(0, |stream| stream.send_buffer.0),
        "rcvbuf_actual": streams.first().map_or(0, |stream| stream.receive_buffer.0),
        "test_start": test_start(test),
    });
    extend(&mut start, more);
    start
}
