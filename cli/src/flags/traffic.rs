//! Flags for kinds of traffic and measurement that began with one iperf, and that both commands have.

use super::Spelling::Size;
use super::{Flag, Group, flag};

pub const TITLE: Flag =
    flag("title", "Start each line with this text, and put it in the JSON").takes("TEXT").client();

/// A client sets these on the sockets of both ends.
pub const SOCKETS: Group =
    ("Sockets", &[flag("dont-fragment", "Set the Don't Fragment bit on UDP datagrams").client(),
        flag("priority", "The packets' priority at both ends (SO_PRIORITY), 0 to 6, which picks a qdisc's band and a VLAN's priority. The server must be ringperf").takes("N").client()]);

pub const LATENCY: Group = (
    "Latency and response time",
    &[
        flag("trip-times", "Measure one-way latency; the two hosts' clocks must be synchronised").client(),
        flag("outages", "Time how long a paced UDP stream is cut, as by a failover or a roam. The server must be ringperf").client(),
        flag("bounceback", "Measure response time, with N requests in each period (default 10). With -u, the server must be ringperf").may_take("N").client(),
        flag("reconnect", "Open a TCP connection for each request. The server must be ringperf").client(),
        flag("bounceback-period", "Seconds between bursts of requests (default 1); 0 is no pause").takes("SECONDS").client(),
        flag("bounceback-hold", "Have the server wait this long before each reply").takes("MS").client(),
        flag("bounceback-request", "Size of a request (default 100)").reads("SIZE", Size).client(),
        flag("bounceback-reply", "Size of a reply (default: the same as the request)").reads("SIZE", Size).client(),
        flag("bounceback-no-quickack", "Do not set TCP_QUICKACK").client(),
    ],
);
