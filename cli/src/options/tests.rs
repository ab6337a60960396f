//! Command lines, and the plans that they make.

use std::time::Duration;

use ringperf_engine::{BitRate, ByteCount, Direction, Length, PacketRate, Rate, Transport};

use super::*;

fn invoke(dialect: Dialect, line: &str) -> Result<Invocation, Failure> {
    let (variables, words): (Vec<_>, Vec<_>) =
        line.split(' ').partition(|word| word.starts_with(['I', 'T']) && word.contains('='));
    let arguments: Vec<OsString> = ["ringperf"].into_iter().chain(words).map(Into::into).collect();
    let lookup = |name: &str| {
        variables.iter().find_map(|word| word.strip_prefix(name)?.strip_prefix('=')).map(Into::into)
    };
    interpret(Args::parse(dialect.into(), &arguments, &lookup)?)
}

fn client(dialect: Dialect, line: &str) -> ClientOptions {
    let Ok(Invocation::Client(client)) = invoke(dialect, line) else { panic!("{line}") };
    *client
}

fn server(line: &str) -> ServerOptions {
    let Ok(Invocation::Server(server)) = invoke(Dialect::Classic, line) else { panic!("{line}") };
    *server
}

#[test]
fn flags_parse_as_getopt_parses_them() {
    let plan = client(Dialect::Classic, "-ui1 -b10m --len=100 --para 3 -t 5 -c host -t7 --ttl 5").plan;
    assert_eq!((plan.transport, plan.streams, plan.block_size), (Transport::Udp, 3, Some(ByteCount(100))));
    assert_eq!(
        (plan.rate, plan.length),
        (Some(Rate::Bits(BitRate(10_000_000))), Length::Time(Duration::from_secs(7)))
    );
    assert_eq!((plan.measure.interval, plan.socket.ttl), (Some(Duration::from_secs(1)), Some(5)));
    assert!(server("-su").plan.classic_udp);
}

#[test]
fn a_flag_beats_its_variable() {
    let plan = client(
        Dialect::Classic,
        "IPERF_CLIENT=host IPERF_PORT=7 IPERF_UDP=1 IPERF_NUM=1M TCP_WINDOW_SIZE=8k -p 9 -t 2",
    )
    .plan;
    assert_eq!((plan.host.as_str(), plan.port, plan.transport), ("host", 9, Transport::Udp));
    assert_eq!(
        (plan.length, plan.socket.window),
        (Length::Time(Duration::from_secs(2)), Some(ByteCount(8192)))
    );
    assert_eq!(
        client(Dialect::Classic, "IPERF_SERVER=1 IPERF_UDP=0 IPERF_PORT=x -p 9 -c host").plan.transport,
        Transport::Tcp
    );
}

#[test]
fn the_last_of_two_rivals_wins() {
    assert_eq!(client(Dialect::Classic, "-c host -t 5 -n 1K").plan.length, Length::Bytes(ByteCount(1024)));
    assert_eq!(client(Dialect::Classic, "-c host -d -r").plan.direction, Direction::Tradeoff);
    assert_eq!(client(Dialect::Classic, "-c host -r -d").plan.direction, Direction::Dual);
}

#[test]
fn a_rate_means_udp_only_where_tcp_cannot_be_meant() {
    let paced = client(Dialect::Classic, "-c host -b 1000pps");
    assert_eq!(
        (paced.plan.transport, paced.plan.rate, paced.udp_if_refused),
        (Transport::Tcp, Some(Rate::Packets(PacketRate(1000))), true)
    );
    for line in ["-c host -b 1m -C", "-c 224.0.67.67 -b 1m"] {
        assert_eq!(client(Dialect::Classic, line).plan.transport, Transport::Udp);
    }
}

#[test]
fn a_wrong_value_names_its_source_itself_and_what_is_allowed() {
    let cases = [
        (Dialect::Classic, "-c host -u -l 17", "'17' for -l/--len: expected 18 to 65507 bytes"),
        (Dialect::Classic, "-c host -t -1", "'-1' for -t/--time: expected seconds"),
        (Dialect::Classic, "IPERF_PORT=99999 -s", "'99999' for IPERF_PORT: expected a port"),
        (Dialect::Classic, "IPERF_UDP=maybe -s", "'maybe' for IPERF_UDP: expected 1, true"),
        (Dialect::Classic, "-c host --l2checks", "--l2checks is not supported"),
        (Dialect::Classic, "-c host --po", "-p"),
        (Dialect::Iperf3, "-c host -b 1M/0", "'1M/0' for -b/--bitrate: expected after the slash"),
        (Dialect::Iperf3, "-c host -t 1 -n 1", "exclude each other"),
        (Dialect::Iperf3, "-c host --sctp -u", "--sctp and -u/--udp exclude each other"),
        (Dialect::Iperf3, "-s -u", "-u/--udp is client only"),
    ];
    for (dialect, line, expected) in cases {
        let Err(Failure::Usage(message)) = invoke(dialect, line) else { panic!("{line}") };
        assert!(message.contains(expected), "{line}: {message}");
    }
}

#[test]
fn a_flag_without_effect_is_a_warning() {
    assert_eq!(server("-s -d").setting.warnings, ["-d/--dualtest is for a client, and a server ignores it"]);
    assert_eq!(
        client(Dialect::Classic, "-c host -u -N").setting.warnings,
        ["-N/--nodelay has no effect on UDP"]
    );
    assert!(client(Dialect::Iperf3, "-c host -u -b 1G/8 -R -O 1 -i 0").setting.warnings.is_empty());
}
