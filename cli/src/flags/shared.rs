//! ringperf's own flags, which both commands have.

use super::{Flag, Group, flag};

pub const LOOPBACK: Flag = flag("loopback", "Test against a built-in server: what this host can do").client();
pub const ANY: Flag = flag("any", "Serve classic TCP, classic UDP and iperf3 clients on one port").server();
pub const JSON: Flag = flag("json", "Print iperf3's JSON").short('J');
pub const JSON_STREAM: Flag = flag("json-stream", "Print JSON, one event a line");

pub const ENGINE: Group = (
    "Engine",
    &[
        flag("backend", "auto (the default), uring, mmsg or poll").takes("NAME"),
        flag("no-offload", "Turn UDP GSO and GRO off"),
        flag("no-pin", "Do not pin threads to cores"),
        flag("busy-poll", "Receivers spin and do not sleep"),
    ],
);

pub const GATING: Group = (
    "Judging a link",
    &[
        flag(
            "assert",
            "Exit 3 unless all hold, as in 'rate>=9G,loss<=0.1%,jitter<=1ms,retransmits<=10,latency<=5ms'",
        )
        .takes("LIST")
        .client(),
        flag("repeat", "Run N times, and give the median and a confidence interval").takes("N").client(),
        flag("save", "Write the result to a file, for compare and plot").takes("FILE").client(),
        flag("latency", "Probe the round trip, idle and under load").client(),
        flag(
            "find-rate",
            "Search for the highest UDP rate within --max-loss; -b caps it, -t is each trial's time [2]",
        )
        .client(),
        flag("max-loss", "The loss that --find-rate accepts, such as 0.01% [0]").takes("PERCENT").client(),
        flag("frame-sizes", "Ethernet frame sizes for --find-rate, such as 64,512,1518")
            .takes("LIST")
            .client(),
    ],
);

pub const LIMITS: Group = (
    "Limits of a server",
    &[
        flag("max-clients", "Tests at once [1024]").takes("N").server(),
        flag("max-streams", "Streams at once, over all tests [4096]").takes("N").server(),
        flag("max-duration", "The longest test [604800]").takes("SECONDS").server(),
        flag("max-rate", "The highest rate of one test [none]").takes("RATE").server(),
        flag("allow", "Serve only these addresses and networks, such as 192.0.2.0/24,::1")
            .takes("LIST")
            .server(),
        flag("handshake-timeout", "The time that a client has for each step before its traffic [10]")
            .takes("SECONDS")
            .server(),
    ],
);

pub const ABOUT: Group = (
    "About",
    &[
        flag("help", "Print this help").short('h'),
        flag("version", "Print the version, the thread model and the backends").short('v'),
    ],
);
