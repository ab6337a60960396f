//! The flags of iperf 1.7 and 2.

use super::Spelling::{Letter, PacingRate, Rate, Seconds, Size, TestTime, Whole};
use super::{Flag, Group, flag, shared, traffic};

pub(super) const ABOUT: &str =
    "Measure network throughput, with the options and the protocol of iperf 1.7 and 2";

pub(super) const EXAMPLES: &[(&str, &str)] = &[
    ("--loopback", "See what this host can do, without a server"),
    ("-s --any", "Run a server for TCP, UDP and iperf3 clients"),
    ("-c HOST -P 4 -i 1", "Use four streams, and report every second"),
    ("-c HOST -P auto", "Use as many streams as it takes to fill the link"),
    ("-c HOST -u -b 10G -e", "Test UDP at 10 Gbit/s, in more detail"),
    ("-c HOST -y C --report-as 2.0.5", "Print CSV exactly as iperf 2.0.5 does"),
    ("-c HOST --assert 'rate>=9G'", "Fail a CI job below 9 Gbit/s"),
    ("-c HOST --find-rate --frame-sizes 64,1518", "Find the highest UDP rate without loss"),
    ("check HOST --rate 1G", "Say what is wrong with a link"),
    ("doctor HOST", "Check this host's settings for line rate"),
    ("compare base.json new.json", "Tell a regression from noise"),
    ("plot base.json new.json -o report.html", "Plot saved results"),
];

/// The client's flags that iperf 2 uses on a server too.
pub(super) const ALSO_ON_A_SERVER: [&str; 2] = ["tos", "ttl"];

/// The flags that iperf 2 lets pass without a word at the end that cannot use them.
pub(super) const IGNORED_ON_THE_OTHER_SIDE: [&str; 12] = [
    "incr-srcport",
    "incr-dstport",
    "no-connect-sync",
    "tcp-write-times",
    "num",
    "tos",
    "ttl",
    "singleclient",
    "permit-key-timeout",
    "bounceback-period",
    "bounceback-hold",
    "bounceback-no-quickack",
];

pub(super) const GROUPS: &[Group] = &[
    (
        "Client or server",
        &[
            flag("server", "Run as a server").short('s').variable("IPERF_SERVER"),
            flag("client", "Run as a client of HOST, or send to a multicast group. With -s, accept only HOST").short('c').takes("HOST[%DEVICE]").variable("IPERF_CLIENT"),
            shared::LOOPBACK,
            flag("port", "The server's port, or a range such as 5001-5008 (default 5001)").short('p').reads("PORT", Whole).variable("IPERF_PORT"),
            flag("udp", "Use UDP rather than TCP").short('u').variable("IPERF_UDP"),
        ],
    ),
    (
        "Duration and rate",
        &[
            flag("time", "Seconds to send for (default 10); 0 is until interrupted. A server exits after this time").short('t').reads("SECONDS", TestTime).variable("IPERF_TIME"),
            flag("num", "Bytes to send on each stream, instead of -t").short('n').reads("SIZE", Size).variable("IPERF_NUM").client(),
            flag("blockcount", "Buffers or datagrams to send on each stream, instead of -t").takes("N").client(),
            flag("bandwidth", "Target rate of each stream in bits a second, such as 10M, or 1000pps; 10m,2m varies by that deviation; 0 is unlimited (default 1 Mbit/s for UDP, unlimited for TCP). A TCP server reads no faster").short('b').reads("RATE", Rate).variable("IPERF_BANDWIDTH"),
            flag("ipg", "The gap between UDP datagrams, in place of -b or within a frame: 2ms, or a number of milliseconds (seconds in a burst)").takes("TIME").client(),
            flag("burst-period", "Send a burst this often (default 1 for UDP)").reads("SECONDS", Seconds).client(),
            flag("burst-size", "The size of a burst (default: what -b leaves, or 1M)").reads("SIZE", Size).client(),
            flag("len", "Size of each read or write, or of each UDP datagram (default 1470 for UDP, 1450 on IPv6)").short('l').reads("SIZE", Size).variable("IPERF_LEN"),
            flag("parallel", "Number of parallel streams (default 1), or auto for the fewest that reach the highest total. A server exits after N connections").short('P').reads("N", Whole).or_zero().variable("IPERF_PARALLEL"),
            flag("omit", "Send for this long first, and leave it out of the totals").reads("SECONDS", Seconds),
            flag("fileinput", "Send the contents of this file, and stop at its end").short('F').aliases(&["file_input"]).takes("FILE").variable("IPERF_FILE_INPUT").client(),
            flag("stdin", "Send standard input, and stop at its end").short('I').aliases(&["stdin_input"]).variable("IPERF_STDIN_INPUT").client(),
            flag("txstart-time", "Start sending at this Unix time").takes("SECONDS").client(),
            flag("txdelay-time", "Wait this long before sending").reads("SECONDS", Seconds).client(),
        ],
    ),
    (
        "Direction",
        &[
            flag("reverse", "The server sends and the client receives. With -s on Windows, remove the service").short('R').aliases(&["remove"]),
            flag("full-duplex", "Send both ways at once, on the same sockets").client(),
            flag("dualtest", "Send both ways at once; the server connects back to the client").short('d').variable("IPERF_DUALTEST").client(),
            flag("tradeoff", "Send one way and then the other; the server connects back to the client").short('r').variable("IPERF_TRADEOFF").client(),
            flag("listenport", "The client's port for -d and -r (default: the same as -p)").short('L').reads("PORT", Whole).variable("IPERF_LISTENPORT").client(),
        ],
    ),
    (
        "Many flows",
        &[
            flag("incr-srcip", "Count the source address of -B up from each stream to the next").client(),
            flag("incr-srcport", "Count the source port of -B up, which is the default if nothing else counts up").client(),
            flag("incr-dstip", "Count the server's address up").client(),
            flag("incr-dstport", "Count the server's port up").client(),
            flag("no-connect-sync", "Start each stream once it is connected, without waiting for the others").client(),
            flag("sum-dstip", "Sum the streams that come to each of this host's addresses, from whichever client").server(),
        ],
    ),
    traffic::LATENCY,
    (
        traffic::LATENCY.0,
        &[
            flag("histograms", "Print latency histograms: the bin width (ms, or µs with u), the number of bins, and two percentiles (default 100u,10000,5,95)").aliases(&["udp-histograms"]).may_take("WIDTH,BINS,LOWER,UPPER"),
            flag("working-load", "Load the path with N TCP streams meanwhile (default bidir,1). A UDP server needs it too").aliases(&["bounceback-congest"]).may_take("up|down|bidir,N"),
            flag("working-load-cca", "The congestion control of that load").takes("NAME"),
            flag("jitter-histograms", "Print a UDP receiver's histograms of jitter, with bins of this width (default 100)").may_take("MICROSECONDS"),
            flag("tcp-write-times", "Time the TCP writes").client(),
            flag("isochronous", "Send in frames, like video: frames a second, mean rate and its deviation (default 60:20m,0)").may_take("FPS:MEAN,STDEV").client(),
            flag("connect-only", "Only time the TCP handshake, N times (default 1); 0 repeats it until -t").may_take("N").client(),
        ],
    ),
    (
        "Sockets",
        &[
            flag("bind", "Bind to this local address. A UDP server joins it if it is a multicast group").short('B').takes("ADDRESS[:PORT][%DEVICE]").variable("IPERF_BIND"),
            flag("window", "Socket buffer size, which limits the TCP window").short('w').reads("SIZE", Size).or_zero().variable("TCP_WINDOW_SIZE"),
            flag("mss", "TCP maximum segment size").short('M').reads("SIZE", Size).variable("IPERF_MSS"),
            flag("nodelay", "Set TCP_NODELAY, which turns off Nagle's algorithm").short('N').variable("IPERF_NODELAY"),
            flag("tcp-congestion", "TCP congestion control algorithm").short('Z').aliases(&["tcp-cca", "linux-congestion"]).takes("NAME").variable("IPERF_CONGESTION_CONTROL"),
            flag("tos", "IP type of service: 0x10, 020, 16, or a name such as ef").short('S').takes("TOS").variable("IPERF_TOS").client(),
            flag("dscp", "IP DSCP: 0 to 63, or a name such as af41").takes("DSCP").client(),
            flag("ttl", "IP time to live (default 1 for multicast)").short('T').reads("N", Whole).variable("IPERF_TTL").client(),
            flag("fq-rate", "Have the kernel pace each socket at this rate (SO_MAX_PACING_RATE)").reads("RATE", PacingRate).client(),
            flag("tos-override", "Send with this type of service, whatever the client asks for").takes("TOS").server(),
            flag("tcp-quickack", "Have TCP's receiver acknowledge at once (TCP_QUICKACK)"),
            flag("tcp-write-prefetch", "Write only once less than this waits to be sent (TCP_NOTSENT_LOWAT); 0 is no bound. By default the bound follows the rate").reads("SIZE", Size).client(),
            flag("tcp-rx-window-clamp", "The largest TCP window to offer (TCP_WINDOW_CLAMP)").reads("SIZE", Size).server(),
            flag("local-only", "Send through no router (SO_DONTROUTE)").may_take("1|0"),
            flag("ipv6_domain", "Use IPv6. Such a server accepts IPv4 too").short('V').aliases(&["IPv6Version"]).variable("IPERF_IPV6_DOMAIN"),
            flag("v4", "Use only IPv4").short('4'),
            flag("v6", "Use only IPv6").short('6'),
            flag("no-udp-fin", "Ask for no report at the end of a UDP test, so that the server sends nothing").client(),
            flag("compatibility", "Send only what iperf 1.7 understands").short('C').variable("IPERF_COMPAT"),
            // iperf 2.0.9 to 2.0.12 need it for what ringperf does by default.
            flag("udp-counters-64bit", ""),
            flag("connect-retries", "Retry a failed connection this many times").reads("N", Whole).client(),
            flag("connect-retry-time", "Retry a failed connection for this long").reads("SECONDS", Seconds).client(),
            flag("connect-retry-timer", "Seconds between retries (default 1)").reads("SECONDS", Seconds).client(),
            flag("permit-key", "The key that a TCP client must present. A server generates one if none is given").may_take("KEY"),
            flag("idle-timeout", "End a stream that moves no data for this long (default 60)").takes("SECONDS"),
        ],
    ),
    traffic::SOCKETS,
    (
        "Output",
        &[
            flag("interval", "Seconds between periodic reports (default: none)").short('i').takes("SECONDS").variable("IPERF_INTERVAL"),
            flag("format", "Units of the report: b, k, m or g for bits, B, K, M or G for bytes; a and A adapt (default a)").short('f').reads("LETTER", Letter).variable("IPERF_FORMAT"),
            flag("enhanced", "Enhanced report: retransmits, RTT, packet rates and more, and what limited the rate").short('e').aliases(&["enhancedreports"]).variable("IPERF_ENHANCEDREPORTS"),
            flag("print_mss", "Print the TCP maximum segment size, the MTU and the common read lengths").short('m').variable("IPERF_PRINT_MSS"),
            flag("reportstyle", "C prints comma-separated values").short('y').reads("C", Letter).variable("IPERF_REPORTSTYLE"),
            flag("report-as", "Print the report of this version of iperf, line for line: 2.0.5, 2.0.13, 2.1 or 2.2").takes("VERSION").variable("RINGPERF_REPORT_AS"),
            flag("reportexclude", "Leave out these lines: C (connection), D (data), M (sums), S (settings), V (server report)").short('x').takes("CDMSV").variable("IPERF_REPORTEXCLUDE"),
            flag("sum-only", "Print only the sum of parallel streams"),
            flag("hide-ips", "Hide host names, and all but the last part of each address"),
            flag("utc", "Print times of day in UTC"),
            flag("output", "Write the report to this file; a server appends to it").short('o').takes("FILE"),
            traffic::TITLE,
            shared::LIVE,
            shared::JSON,
            shared::JSON_STREAM,
        ],
    ),
    (
        "Server",
        &[
            shared::ANY,
            shared::METRICS,
            flag("daemon", "Run as a daemon. On Windows, install and start the service").short('D').variable("IPERF_DAEMON").server(),
            flag("pidfile", "Write the process ID to this file").takes("FILE").server(),
            flag("singleclient", "Serve one client at a time").short('1').variable("IPERF_SINGLECLIENT").server(),
            flag("single_udp", "Receive from all UDP clients on one socket and one thread").short('U').variable("IPERF_SINGLE_UDP").server(),
            flag("ssm-host", "Receive only from this source of the multicast group").short('H').takes("HOST").server(),
            flag("permit-key-timeout", "Seconds until the key expires (default 20); 0 is never").takes("SECONDS").server(),
        ],
    ),
    shared::LIMITS,
    shared::GATING,
    (
        shared::ENGINE.0,
        &[
            flag("affinity", "Pin the streams to these CPUs, such as 2,4-7").short('A').takes("LIST"),
            flag("zerocopy", "Send TCP data without copying it"),
            flag("skip-rx-copy", "Discard TCP data without copying it, which is the default on Linux"),
            flag("NUM_REPORT_STRUCTS", "").takes("N"),
            flag("realtime", "Use the real-time scheduler").short('z'),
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
    valued("fq-rate-step"),
    valued("fq-rate-step-interval"),
    bare("ignore-shutdown"),
    bare("l2checks"),
    bare("near-congestion"),
    flag("peer-detect", "").short('X').aliases(&["peerdetect"]).variable("IPERF_PEER_DETECT"),
    flag("suggest_win_size", "").short('W').variable("IPERF_SUGGEST_WIN_SIZE"),
    bare("sync-transfer-id"),
    bare("tap-dev"),
    valued("tcp-tx-delay"),
    valued("test-exchange-timeout"),
    bare("tun-dev"),
    bare("udp-l4s"),
    bare("udp-l4s-video"),
];
