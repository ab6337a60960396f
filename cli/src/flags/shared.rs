//! ringperf's own flags, which both commands have.

use super::{Flag, Group, flag};

pub const LOOPBACK: Flag =
    flag("loopback", "Run a client against a built-in server, to see what this host can do").client();
pub const ANY: Flag = flag("any", "Accept iperf 2 TCP, iperf 2 UDP and iperf3 clients on one port").server();
pub const METRICS: Flag =
    flag("metrics", "Serve Prometheus metrics at http://ADDRESS:PORT/metrics").takes("ADDRESS:PORT").server();
pub const LIVE: Flag =
    flag("live", "Draw the rates, loss, latency and outages in the terminal while the test runs").client();
pub const JSON: Flag = flag("json", "Print the result as JSON, in iperf3's format").short('J');
pub const JSON_STREAM: Flag = flag("json-stream", "Print JSON as the test runs, one event on each line");

pub const ENGINE: Group = (
    "Performance",
    &[
        flag("backend", "The system calls to use: uring (io_uring), mmsg (sendmmsg and recvmmsg), poll, xdp (UDP past the sockets and the firewall; needs root), or auto (the default, and never xdp)").takes("NAME"),
        flag("no-offload", "Do not use UDP segmentation and receive offload (GSO and GRO)"),
        flag("no-pin", "Do not pin threads to CPUs"),
        flag("busy-poll", "Receive by busy polling instead of sleeping, which uses a whole CPU"),
        flag("spin", "When a paced UDP sender busy-waits: auto (only at the end of a gap), always (the most precise) or never (the least CPU)").takes("WHEN"),
        flag("tuning", "The techniques to use beyond plain reads and writes: auto (the default), plain (none), or a list of those that -J names").takes("WHICH"),
    ],
);

pub const GATING: Group = (
    "Thresholds and saved results",
    &[
        flag(
            "assert",
            "Exit with status 3 unless the result meets these, such as 'rate>=9G,retransmits<=10,latency<=5ms', with -u 'loss<=0.1%,jitter<=1ms,outage<=50ms,reordered<=0,duplicates<=0,remarked<=0', or with --bounceback 'requests>=20K,p50<=50us,p99<=1ms,p99.9<=5ms'",
        )
        .takes("LIST")
        .client(),
        flag("repeat", "Run the test N times, and judge them together; prints medians with confidence intervals").takes("N").client(),
        flag("save", "Save the result to this file, for compare and plot").takes("FILE").client(),
        flag("latency", "Also measure the round-trip time, idle and under load").client(),
        flag(
            "find-rate",
            "Find the highest UDP rate within --max-loss. -b is the upper limit, and -t how long a rate must hold (default 2)",
        )
        .client(),
        flag("max-loss", "The loss that --find-rate accepts, such as 0.01% (default 0). A list such as 0,0.5% finds a rate for each").takes("LIST").client(),
        flag("exceed-ratio", "The share of a rate's trials that may fail in --find-rate (default 50%). 0, with -t 60, is RFC 2544's test").takes("PERCENT").client(),
        flag("verify", "Have the receiver check every byte, and exit with status 3 on any damage. The server must be ringperf").client(),
        flag("frame-sizes", "Ethernet frame sizes for --find-rate, such as 64,512,1518. Or a mix for any UDP test against ringperf: imix, or sizes with weights such as 64:7,570:4,1518:1")
            .takes("LIST")
            .client(),
    ],
);

pub const LIMITS: Group = (
    "Server limits",
    &[
        flag("max-clients", "Most tests at a time (default 1024)").takes("N").server(),
        flag("max-streams", "Most streams at a time, over all tests (default 4096)").takes("N").server(),
        flag("max-duration", "Longest test (default 604800, a week)").takes("SECONDS").server(),
        flag("max-rate", "Highest rate of one test (default: unlimited)").takes("RATE").server(),
        flag("allow", "Accept only these addresses and networks, such as 192.0.2.0/24,::1")
            .takes("LIST")
            .server(),
        flag("handshake-timeout", "Timeout for each step of setting up a test (default 10)")
            .takes("SECONDS")
            .server(),
    ],
);

pub const ABOUT: Group =
    ("Help", &[flag("help", "Print this help").short('h'), flag("version", "Print the version").short('v')]);
