//! The flags of iperf 1.7 and 2.

use super::{Flag, Group, flag, shared};

pub(super) const ABOUT: &str = "Measure network throughput, with the flags and the wire of iperf 1.7 and 2";

pub(super) const EXAMPLES: &str = "\
Sizes take K, M, G (by 1024), and rates K, M, G (by 1000). A flag beats its [$VARIABLE].
Exit status: 0 the test ran; 1 it failed; 2 wrong usage; 3 it missed a threshold.

Examples:
  ringperf --loopback                             what this host can do
  ringperf -s --any                               serve every kind of iperf client
  ringperf -c HOST -P 4 -i 1                      TCP, four streams, a line a second
  ringperf -c HOST -u -b 10G -e                   UDP at 10 Gbit/s, with the engine's details
  ringperf -c HOST --assert 'rate>=9G'            gate a CI job
  ringperf -c HOST --find-rate --frame-sizes 64,1518
  ringperf doctor HOST                            check this host for line rate
  ringperf compare base.json new.json             tell a regression from noise
  ringperf plot base.json new.json -o report.html";

pub(super) const GROUPS: &[Group] = &[
    (
        "Role",
        &[
            flag("server", "Serve clients, many at once and in turn").short('s').variable("IPERF_SERVER"),
            flag("client", "Test against HOST or a multicast group; with -s, accept only HOST").short('c').takes("HOST[%DEVICE]").variable("IPERF_CLIENT"),
            shared::LOOPBACK,
            flag("port", "The server's port, or a range such as 5001-5008 [5001]").short('p').takes("PORT").variable("IPERF_PORT"),
            flag("udp", "Use UDP, not TCP").short('u').variable("IPERF_UDP"),
        ],
    ),
    (
        "How much, and how fast",
        &[
            flag("time", "Seconds to send; 0 is until interrupted [10]. A server stops after this time").short('t').takes("SECONDS").variable("IPERF_TIME"),
            flag("num", "Bytes for each stream to send, in place of -t").short('n').takes("SIZE").variable("IPERF_NUM").client(),
            flag("blockcount", "Buffers or datagrams for each stream to send, in place of -t").takes("N").client(),
            flag("bandwidth", "Each stream's rate: 10M, 1000pps, or 0 for no limit [UDP: 1048576]").short('b').takes("RATE").variable("IPERF_BANDWIDTH").client(),
            flag("len", "The size of a read or write, or of a datagram [1470; 1450 on IPv6]").short('l').takes("SIZE").variable("IPERF_LEN"),
            flag("parallel", "Streams [1]. A server exits after N connections").short('P').takes("N").variable("IPERF_PARALLEL"),
            flag("omit", "Warm up for this long first, and leave it out of the totals").takes("SECONDS"),
            flag("fileinput", "Send this file, and end with it").short('F').aliases(&["file_input"]).takes("FILE").variable("IPERF_FILE_INPUT").client(),
            flag("stdin", "Send standard input, and end with it").short('I').aliases(&["stdin_input"]).variable("IPERF_STDIN_INPUT").client(),
            flag("txstart-time", "Start at this Unix time").takes("SECONDS").client(),
            flag("txdelay-time", "Start after this delay").takes("SECONDS").client(),
        ],
    ),
    (
        "Direction",
        &[
            flag("reverse", "The server sends. With -s on Windows, remove the service").short('R').aliases(&["remove"]),
            flag("full-duplex", "Both send, on the same sockets").client(),
            flag("dualtest", "Both send at once; the server connects back").short('d').variable("IPERF_DUALTEST").client(),
            flag("tradeoff", "Both send in turn; the server connects back").short('r').variable("IPERF_TRADEOFF").client(),
            flag("listenport", "The port that the server connects back to [as -p]").short('L').takes("PORT").variable("IPERF_LISTENPORT").client(),
        ],
    ),
    (
        "Delay and response time",
        &[
            flag("trip-times", "Measure one-way delay; the two clocks must agree").client(),
            flag("histograms", "Histograms of delay: bin width (ms, or with u, µs), bins, and two percentiles [100u,10000,5,95]").aliases(&["udp-histograms"]).may_take("SHAPE"),
            flag("isochronous", "Send frames like video: FPS:MEAN,STDEV [60:20m,0]").may_take("LOAD").client(),
            flag("bounceback", "Time TCP requests and replies, N in each period [10]").may_take("N").client(),
            flag("bounceback-period", "Seconds between bursts; 0 is back to back [1]").takes("SECONDS").client(),
            flag("bounceback-hold", "How long the server holds each request").takes("MS").client(),
            flag("bounceback-request", "The size of a request [100]").takes("SIZE").client(),
            flag("bounceback-reply", "The size of a reply [as the request]").takes("SIZE").client(),
            flag("bounceback-no-quickack", "Leave delayed acknowledgements on").client(),
            flag("connect-only", "Only time TCP handshakes: N rounds, or 0 for as many as fit -t [1]").may_take("N").client(),
        ],
    ),
    (
        "Sockets",
        &[
            flag("bind", "The local address; on a UDP server, also a multicast group to join").short('B').takes("ADDRESS[:PORT][%DEVICE]").variable("IPERF_BIND"),
            flag("window", "The socket buffers' size").short('w').takes("SIZE").variable("TCP_WINDOW_SIZE"),
            flag("mss", "TCP's maximum segment size").short('M').takes("SIZE").variable("IPERF_MSS"),
            flag("nodelay", "Turn Nagle's algorithm off").short('N').variable("IPERF_NODELAY"),
            flag("tcp-congestion", "TCP's congestion control").short('Z').aliases(&["tcp-cca", "linux-congestion"]).takes("NAME").variable("IPERF_CONGESTION_CONTROL"),
            flag("tos", "The type of service: 0x10, 020, 16, or a name such as ef").short('S').takes("TOS").variable("IPERF_TOS").client(),
            flag("dscp", "The DSCP: 0 to 63, or a name such as af41").takes("DSCP").client(),
            flag("ttl", "The time to live [1 for multicast]").short('T').takes("N").variable("IPERF_TTL").client(),
            flag("fq-rate", "Have the kernel pace each socket at this rate").takes("RATE").client(),
            flag("ipv6_domain", "Use IPv6; such a server takes IPv4 too").short('V').aliases(&["IPv6Version"]).variable("IPERF_IPV6_DOMAIN"),
            flag("v4", "Use IPv4 alone").short('4'),
            flag("v6", "Use IPv6 alone").short('6'),
            flag("compatibility", "Send nothing that an older peer would misread").short('C').variable("IPERF_COMPAT"),
            flag("connect-retries", "Try to connect this many more times").takes("N").client(),
            flag("connect-retry-time", "Try to connect for this long").takes("SECONDS").client(),
            flag("connect-retry-timer", "The pause between tries [1]").takes("SECONDS").client(),
            flag("permit-key", "The key that a TCP client must show; a server makes one up if none is given").may_take("KEY"),
            flag("idle-timeout", "End a stream that makes no progress for this long [60]").takes("SECONDS"),
        ],
    ),
    (
        "Report",
        &[
            flag("interval", "Seconds between reports [0, none]").short('i').takes("SECONDS").variable("IPERF_INTERVAL"),
            flag("format", "Units: b k m g a (bits, by 1000) or B K M G A (bytes, by 1024); a adapts").short('f').takes("LETTER").variable("IPERF_FORMAT"),
            flag("enhanced", "iperf 2.1's columns, and the backend, offloads, clock, cores and limit").short('e').aliases(&["enhancedreports"]).variable("IPERF_ENHANCEDREPORTS"),
            flag("print_mss", "Print the MSS, the MTU and the common read lengths").short('m').variable("IPERF_PRINT_MSS"),
            flag("reportstyle", "C for comma-separated values").short('y').takes("C").variable("IPERF_REPORTSTYLE"),
            flag("reportexclude", "Leave out C(onnection), D(ata), M (the sums), S(ettings), V (server) lines").short('x').takes("CDMSV").variable("IPERF_REPORTEXCLUDE"),
            flag("sum-only", "Print only the sums of the streams"),
            flag("output", "Write the report to a file; a server appends").short('o').takes("FILE"),
            shared::JSON,
            shared::JSON_STREAM,
        ],
    ),
    (
        "Server",
        &[
            shared::ANY,
            flag("daemon", "Run in the background; on Windows, install and start the service").short('D').variable("IPERF_DAEMON").server(),
            flag("pidfile", "Write the process's id to a file").takes("FILE").server(),
            flag("singleclient", "Serve one client at a time").short('1').variable("IPERF_SINGLECLIENT").server(),
            flag("single_udp", "Read every UDP client through one socket and thread").short('U').variable("IPERF_SINGLE_UDP").server(),
            flag("ssm-host", "Hear only this sender of the multicast group").short('H').takes("HOST").server(),
            flag("permit-key-timeout", "How long the key is good; 0 is for ever [20]").takes("SECONDS").server(),
        ],
    ),
    shared::LIMITS,
    shared::GATING,
    (
        shared::ENGINE.0,
        &[
            flag("affinity", "The cores to pin streams to, such as 2,4-7").short('A').takes("LIST"),
            flag("zerocopy", "Send TCP data without copying it"),
            flag("realtime", "Run the streams in the real-time scheduling class").short('z'),
        ],
    ),
    shared::ENGINE,
    shared::ABOUT,
    ("Not supported", UNSUPPORTED),
];

const fn valued(long: &'static str) -> Flag {
    flag(long, "").takes("VALUE")
}

const fn bare(long: &'static str) -> Flag {
    flag(long, "").may_take("VALUE")
}

/// The other flags of iperf 2.2.1. Each has a row in `docs/compatibility.md`.
pub const UNSUPPORTED: &[Flag] = &[
    bare("awdl"),
    valued("bounceback-txdelay"),
    valued("burst-period"),
    valued("burst-size"),
    valued("fq-rate-step"),
    valued("fq-rate-step-interval"),
    bare("hide-ips"),
    bare("ignore-shutdown"),
    bare("incr-dstip"),
    bare("incr-dstport"),
    bare("incr-srcip"),
    bare("incr-srcport"),
    valued("ipg"),
    bare("jitter-histograms"),
    bare("l2checks"),
    bare("local-only"),
    bare("near-congestion"),
    bare("no-connect-sync"),
    bare("no-udp-fin"),
    valued("NUM_REPORT_STRUCTS"),
    flag("peer-detect", "").short('X').aliases(&["peerdetect"]).variable("IPERF_PEER_DETECT"),
    bare("skip-rx-copy"),
    flag("suggest_win_size", "").short('W').variable("IPERF_SUGGEST_WIN_SIZE"),
    bare("sum-dstip"),
    bare("sync-transfer-id"),
    bare("tap-dev"),
    bare("tcp-quickack"),
    valued("tcp-rx-window-clamp"),
    valued("tcp-tx-delay"),
    valued("tcp-write-prefetch"),
    bare("tcp-write-times"),
    valued("test-exchange-timeout"),
    valued("tos-override"),
    bare("tun-dev"),
    bare("udp-l4s"),
    bare("udp-l4s-video"),
    bare("utc"),
    bare("working-load"),
    valued("working-load-cca"),
];
