//! The flags of iperf3.

use super::{Group, flag, shared};

pub(super) const ABOUT: &str =
    "Measure network throughput, with the flags, the protocol and the JSON of iperf3";

pub(super) const EXAMPLES: &str = "\
Sizes take K, M, G (by 1024), and rates K, M, G (by 1000).
Exit status: 0 the test ran; 1 it failed, or wrong usage; 3 it missed a threshold.

Examples:
  ringperf3 --loopback                            what this host can do
  ringperf3 -s                                    serve many clients at once
  ringperf3 -c HOST -P 4 -R                       TCP, four streams, the server sends
  ringperf3 -c HOST -u -b 10G -J                  UDP at 10 Gbit/s, as JSON
  ringperf3 -c HOST --repeat 5 --save new.json    a result to compare
  ringperf3 doctor HOST                           check this host for line rate
  ringperf3 compare base.json new.json            tell a regression from noise
  ringperf3 plot base.json new.json -o report.html";

pub(super) const GROUPS: &[Group] = &[
    (
        "Role",
        &[
            flag("server", "Serve clients, many at once").short('s'),
            flag("client", "Test against HOST").short('c').takes("HOST[%DEVICE]"),
            shared::LOOPBACK,
            flag("port", "The server's port [5201]").short('p').takes("PORT"),
            flag("udp", "Use UDP, not TCP").short('u').client(),
        ],
    ),
    (
        "How much, how fast, and which way",
        &[
            flag("time", "Seconds to send; 0 is until interrupted [10]").short('t').takes("SECONDS").client(),
            flag("bytes", "Bytes to send over all streams, in place of -t").short('n').takes("SIZE").client(),
            flag("blockcount", "Blocks to send over all streams, in place of -t")
                .short('k')
                .takes("N")
                .client(),
            flag("bitrate", "Each stream's rate, 0 for no limit, and blocks in a burst [UDP: 1048576]")
                .short('b')
                .aliases(&["bandwidth"])
                .takes("RATE[/BURST]")
                .client(),
            flag("length", "The size of a read or write, or of a datagram").short('l').takes("SIZE").client(),
            flag("parallel", "Streams [1]").short('P').takes("N").client(),
            flag("reverse", "The server sends").short('R').client(),
            flag("bidir", "Both send").client(),
            flag("omit", "Warm up for this long first, and leave it out of the totals")
                .short('O')
                .takes("SECONDS")
                .client(),
            flag("file", "Send this file, or receive into it").short('F').takes("FILE"),
            flag("repeating-payload", "Send digits, not random bytes").client(),
            flag("udp-counters-64bit", "Number datagrams with 64 bits").client(),
            flag("pacing-timer", "The pacing period of an old iperf3 server that sends [1000]")
                .takes("MICROSECONDS")
                .client(),
        ],
    ),
    (
        "Sockets",
        &[
            flag("bind", "The local address").short('B').takes("HOST[%DEVICE]"),
            flag("bind-dev", "The network interface").takes("DEVICE"),
            flag("cport", "The first stream's source port").takes("PORT").client(),
            flag("window", "The socket buffers' size, at both ends").short('w').takes("SIZE").client(),
            flag("set-mss", "TCP's maximum segment size").short('M').takes("SIZE").client(),
            flag("no-delay", "Turn Nagle's algorithm off").short('N').client(),
            flag("congestion", "TCP's congestion control")
                .short('C')
                .aliases(&["linux-congestion"])
                .takes("NAME")
                .client(),
            flag("tos", "The type of service: 0x34, 064 or 52").short('S').takes("TOS").client(),
            flag("dscp", "The DSCP: 0 to 63, or a name such as af41").takes("DSCP").client(),
            flag("flowlabel", "The IPv6 flow label").short('L').takes("N").client(),
            flag("fq-rate", "Have the kernel pace each socket at this rate").takes("RATE").client(),
            flag("dont-fragment", "Never fragment a datagram").client(),
            flag("mptcp", "Use Multipath TCP").short('m'),
            flag("version4", "Use IPv4 alone").short('4'),
            flag("version6", "Use IPv6 alone").short('6'),
            flag("connect-timeout", "The time for the control connection to open [10000]")
                .takes("MS")
                .client(),
            flag("rcv-timeout", "End a stream that makes no progress for this long [120000]").takes("MS"),
            flag("snd-timeout", "End a connection whose data is unacknowledged for this long").takes("MS"),
            flag("cntl-ka", "Keepalive on the control connection").may_take("IDLE/INTERVAL/COUNT"),
        ],
    ),
    (
        "Report",
        &[
            flag("interval", "Seconds between reports; 0 for none [1]").short('i').takes("SECONDS"),
            flag("format", "Units: k m g t (bits) or K M G T (bytes)").short('f').takes("LETTER"),
            flag("verbose", "More detail, with the backend, offloads, clock, cores and limit").short('V'),
            flag("debug", "The same as -V").short('d').may_take("LEVEL"),
            shared::JSON,
            shared::JSON_STREAM,
            flag("json-stream-full-output", "With --json-stream, print the whole document at the end too"),
            flag("logfile", "Append the report to a file").takes("FILE"),
            flag("forceflush", "Flush each interval's lines; ringperf3 always does"),
            flag("timestamps", "Start each line with the time, in a strftime format [%c ]")
                .may_take("FORMAT"),
            flag("title", "Start each line with this text").short('T').takes("TEXT").client(),
            flag("extra-data", "Text for both ends' JSON").takes("TEXT").client(),
            flag("get-server-output", "Print the server's report too").client(),
        ],
    ),
    (
        "Server",
        &[
            shared::ANY,
            flag("daemon", "Run in the background").short('D').server(),
            flag("pidfile", "Write the process's id to a file").short('I').takes("FILE"),
            flag("one-off", "Serve one test, then exit").short('1').server(),
        ],
    ),
    shared::LIMITS,
    (
        shared::LIMITS.0,
        &[
            flag("server-bitrate-limit", "The highest rate of one test, averaged over SECONDS [5]")
                .takes("RATE[/SECONDS]")
                .server(),
            flag("server-max-duration", "The longest test; one that announces no end is refused")
                .takes("SECONDS")
                .server(),
            flag("idle-timeout", "End a stream that is idle for this long; with -1, exit if no client comes")
                .takes("SECONDS")
                .server(),
        ],
    ),
    (
        "Authentication",
        &[
            flag("username", "Log in as this user; the password is $IPERF3_PASSWORD, or is asked for")
                .takes("NAME")
                .client(),
            flag("rsa-public-key-path", "The server's public key").takes("FILE").client(),
            flag("rsa-private-key-path", "The key that logins are encrypted to").takes("FILE").server(),
            flag("authorized-users-path", "The file of NAME,SHA256 lines").takes("FILE").server(),
            flag("time-skew-threshold", "How far a client's clock may be off [10]").takes("SECONDS").server(),
            flag("use-pkcs1-padding", "Use PKCS #1 v1.5 padding, as iperf3 before 3.17 does"),
        ],
    ),
    shared::GATING,
    (
        shared::ENGINE.0,
        &[
            flag("affinity", "The core to run on, and the server's").short('A').takes("N[,M]"),
            flag("zerocopy", "Send TCP data without copying it").short('Z').client(),
            flag("gsro", "Ask a real iperf3 server for UDP GSO and GRO; ringperf uses them by default")
                .client(),
            flag(
                "skip-rx-copy",
                "Ask a real iperf3 server not to copy what it receives; ringperf skips TCP's by default",
            )
            .client(),
        ],
    ),
    shared::ENGINE,
    shared::ABOUT,
    (
        "Not supported",
        &[
            flag("sctp", ""),
            flag("xbind", "").short('X').takes("NAME"),
            flag("nstreams", "").takes("N"),
            flag("no-fq-socket-pacing", "").client(),
        ],
    ),
];
