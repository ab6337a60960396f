//! The flags of iperf3.

use super::Spelling::{Core, Letter, Rate, Seconds, Size, TestTime, Whole};
use super::{Group, flag, shared, traffic};

pub(super) const ABOUT: &str =
    "Measure network throughput, with the options, the protocol and the JSON of iperf3";

pub(super) const EXAMPLES: &[(&str, &str)] = &[
    ("--loopback", "See what this host can do, without a server"),
    ("-s", "Run a server"),
    ("-c HOST -P 4 -R", "Have the server send four streams"),
    ("-c HOST -P auto", "Use as many streams as it takes to fill the link"),
    ("-c HOST -u -b 10G -J", "Test UDP at 10 Gbit/s, and print JSON"),
    ("-c HOST --repeat 5 --save new.json", "Save five runs, to compare later"),
    ("check HOST --rate 1G", "Say what is wrong with a link"),
    ("doctor HOST", "Check this host's settings for line rate"),
    ("compare base.json new.json", "Tell a regression from noise"),
    ("plot base.json new.json -o report.html", "Plot saved results"),
];

pub(super) const GROUPS: &[Group] = &[
    (
        "Client or server",
        &[
            flag("server", "Run as a server").short('s'),
            flag("client", "Run as a client of HOST").short('c').takes("HOST[%DEVICE]"),
            shared::LOOPBACK,
            flag("port", "The server's port (default 5201)").short('p').reads("PORT", Whole),
            flag("udp", "Use UDP rather than TCP").short('u').client(),
            flag("sctp", "Use SCTP rather than TCP").client(),
        ],
    ),
    (
        "Duration, rate and direction",
        &[
            flag("time", "Seconds to send for (default 10); 0 or inf is until interrupted").short('t').reads("SECONDS", TestTime).client(),
            flag("bytes", "Bytes to send over all streams, instead of -t").short('n').reads("SIZE", Size).or_zero().client(),
            flag("blockcount", "Blocks or datagrams to send over all streams, instead of -t").short('k').reads("N", Size).or_zero().client(),
            flag("bitrate", "Target rate of each stream in bits a second, and the packets in a burst; 0 is unlimited (default 1 Mbit/s for UDP, unlimited for TCP)").short('b').aliases(&["bandwidth"]).reads("RATE[/BURST]", Rate).client(),
            flag("length", "Size of each read or write, or of each UDP datagram").short('l').reads("SIZE", Size).or_zero().client(),
            flag("parallel", "Number of parallel streams (default 1), or auto for the fewest that reach the highest total").short('P').reads("N", Whole).client(),
            flag("reverse", "The server sends and the client receives").short('R').client(),
            flag("bidir", "Send both ways at once").client(),
            flag("omit", "Send for this long first, and leave it out of the totals").short('O').reads("SECONDS", Seconds).client(),
            flag("file", "Send the contents of this file, or write what is received to it").short('F').takes("FILE"),
            flag("repeating-payload", "Send a repeating pattern rather than random bytes").client(),
            flag("udp-counters-64bit", "Use 64-bit sequence numbers in UDP datagrams").client(),
            flag("pacing-timer", "Pacing interval, for an older iperf3 server that sends (default 1000)").reads("MICROSECONDS", Size).client(),
        ],
    ),
    traffic::LATENCY,
    (
        "Sockets",
        &[
            flag("bind", "Bind to this local address").short('B').takes("HOST[%DEVICE]"),
            flag("bind-dev", "Bind to this network interface").takes("DEVICE"),
            flag("cport", "Source port of the first stream").reads("PORT", Whole).client(),
            flag("window", "Socket buffer size at both ends, which limits the TCP window").short('w').reads("SIZE", Size).or_zero().client(),
            flag("set-mss", "TCP maximum segment size").short('M').reads("SIZE", Whole).or_zero().client(),
            flag("no-delay", "Set TCP_NODELAY, which turns off Nagle's algorithm").short('N').client(),
            flag("congestion", "TCP congestion control algorithm").short('C').aliases(&["linux-congestion"]).takes("NAME").client(),
            flag("tos", "IP type of service: 0x34, 064 or 52").short('S').takes("TOS").client(),
            flag("dscp", "IP DSCP: 0 to 63, or a name such as af41").takes("DSCP").client(),
            flag("flowlabel", "IPv6 flow label").short('L').takes("N").client(),
            flag("fq-rate", "Have the kernel pace each socket at this rate (SO_MAX_PACING_RATE)").reads("RATE", Rate).client(),
            flag("mptcp", "Use Multipath TCP").short('m'),
            flag("xbind", "Bind SCTP to this local address, in place of -B. Repeat it for each further one").short('X').takes("HOST").repeats(),
            flag("nstreams", "The SCTP streams of each association").reads("N", Size).client(),
            flag("no-fq-socket-pacing", "").client(),
            flag("version4", "Use only IPv4").short('4'),
            flag("version6", "Use only IPv6").short('6'),
            flag("connect-timeout", "Timeout for opening the control connection (default 10000)").reads("MS", Size).client(),
            flag("rcv-timeout", "End a stream that moves no data for this long (default 120000)").reads("MS", Whole),
            flag("snd-timeout", "End a connection whose data is unacknowledged for this long").reads("MS", Whole),
            flag("cntl-ka", "Use TCP keepalive on the control connection").may_take("IDLE/INTERVAL/COUNT"),
        ],
    ),
    traffic::SOCKETS,
    (
        "Output",
        &[
            flag("interval", "Seconds between periodic reports (default 1); 0 is none").short('i').reads("SECONDS", Seconds),
            flag("format", "Units of the report: k, m, g or t for bits, K, M, G or T for bytes").short('f').reads("LETTER", Letter),
            flag("verbose", "More detail: CPU use, the backend and offloads, and what limited the rate").short('V'),
            flag("debug", "The same as -V").short('d').may_take("LEVEL"),
            shared::LIVE,
            shared::JSON,
            shared::JSON_STREAM,
            flag("json-stream-full-output", "With --json-stream, also print the whole JSON document at the end"),
            flag("logfile", "Append the report to this file").takes("FILE"),
            flag("forceflush", "Flush the output at every interval, which is always done"),
            flag("timestamps", "Start each line with the time, in a strftime format (default '%c ')").may_take("FORMAT"),
            traffic::TITLE.short('T'),
            flag("extra-data", "Include this text in the JSON at both ends").takes("TEXT").client(),
            flag("get-server-output", "Print the server's report too").client(),
        ],
    ),
    (
        "Server",
        &[
            shared::ANY,
            shared::METRICS,
            flag("daemon", "Run as a daemon").short('D').server(),
            flag("pidfile", "Write the process ID to this file").short('I').takes("FILE"),
            flag("one-off", "Serve one test, then exit").short('1').server(),
        ],
    ),
    shared::LIMITS,
    (
        shared::LIMITS.0,
        &[
            flag("server-bitrate-limit", "Highest rate of one test, averaged over SECONDS (default 5)").reads("RATE[/SECONDS]", Rate).server(),
            flag("server-max-duration", "Longest test; a test without a duration is refused").reads("SECONDS", Seconds).server(),
            flag("idle-timeout", "End a stream that is idle for this long. With -1, exit if no client connects in this time").reads("SECONDS", Seconds).server(),
        ],
    ),
    (
        "Authentication",
        &[
            flag("username", "Authenticate as this user; the password is $IPERF3_PASSWORD, or is prompted for").takes("NAME").client(),
            flag("rsa-public-key-path", "The server's RSA public key").takes("FILE").client(),
            flag("rsa-private-key-path", "The server's RSA private key").takes("FILE").server(),
            flag("authorized-users-path", "The users who may run tests, as lines of NAME,SHA256").takes("FILE").server(),
            flag("time-skew-threshold", "How far a client's clock may be off (default 10)").reads("SECONDS", Seconds).server(),
            flag("use-pkcs1-padding", "Use PKCS #1 v1.5 padding, as iperf3 before 3.17 does"),
        ],
    ),
    shared::GATING,
    (
        shared::ENGINE.0,
        &[
            flag("affinity", "Run on CPU N, and have the server run on CPU M").short('A').reads("N[,M]", Core),
            flag("zerocopy", "Send TCP data without copying it").short('Z').client(),
            flag("gsro", "Ask an iperf3 server to use UDP GSO and GRO; ringperf uses them by default").client(),
            flag("skip-rx-copy", "Ask an iperf3 server not to copy the data that it receives; for TCP, that is ringperf's default").client(),
        ],
    ),
    shared::ENGINE,
    shared::ABOUT,
];
