//! An abbreviation that a release took keeps its meaning, although newer flags may begin in the same way.
//!
//! The lists hold the long options that each release added, oldest first, with `|` between the names of one
//! option. A new flag needs nothing here. A new release adds its entry.

use crate::Dialect;

const CLASSIC: &[&str] = &[
    // c5418b5
    "NUM_REPORT_STRUCTS affinity allow any assert awdl backend bandwidth bind blockcount bounceback
     bounceback-hold bounceback-no-quickack bounceback-period bounceback-reply bounceback-request
     bounceback-txdelay burst-period burst-size busy-poll client compatibility connect-only connect-retries
     connect-retry-time connect-retry-timer daemon dscp dualtest enhanced|enhancedreports
     fileinput|file_input find-rate format fq-rate fq-rate-step fq-rate-step-interval frame-sizes
     full-duplex handshake-timeout help hide-ips histograms|udp-histograms idle-timeout ignore-shutdown
     incr-dstip incr-dstport incr-srcip incr-srcport interval ipg ipv6_domain|IPv6Version isochronous
     jitter-histograms json json-stream l2checks latency len listenport local-only loopback max-clients
     max-duration max-loss max-rate max-streams mss near-congestion no-connect-sync no-offload no-pin
     no-udp-fin nodelay num omit output parallel peer-detect|peerdetect permit-key permit-key-timeout
     pidfile port print_mss realtime repeat reportexclude reportstyle reverse|remove save server single_udp
     singleclient skip-rx-copy ssm-host stdin|stdin_input suggest_win_size sum-dstip sum-only
     sync-transfer-id tap-dev tcp-congestion|tcp-cca|linux-congestion tcp-quickack tcp-rx-window-clamp
     tcp-tx-delay tcp-write-prefetch tcp-write-times test-exchange-timeout time tos tos-override tradeoff
     trip-times ttl tun-dev txdelay-time txstart-time udp udp-l4s udp-l4s-video utc v4 v6 version window
     working-load working-load-cca zerocopy",
    // 86c1ccd
    "metrics reconnect report-as spin tuning verify",
];

const IPERF3: &[&str] = &[
    // c5418b5
    "affinity allow any assert authorized-users-path backend bidir bind bind-dev bitrate|bandwidth
     blockcount busy-poll bytes client cntl-ka congestion|linux-congestion connect-timeout cport daemon
     debug dont-fragment dscp extra-data file find-rate flowlabel forceflush format fq-rate frame-sizes
     get-server-output gsro handshake-timeout help idle-timeout interval json json-stream
     json-stream-full-output latency length logfile loopback max-clients max-duration max-loss max-rate
     max-streams mptcp no-delay no-fq-socket-pacing no-offload no-pin nstreams omit one-off pacing-timer
     parallel pidfile port rcv-timeout repeat repeating-payload reverse rsa-private-key-path
     rsa-public-key-path save sctp server server-bitrate-limit server-max-duration set-mss skip-rx-copy
     snd-timeout time time-skew-threshold timestamps title tos udp udp-counters-64bit use-pkcs1-padding
     username verbose version version4 version6 window xbind zerocopy",
    // 86c1ccd
    "metrics spin tuning verify",
];

/// The options of each release, oldest first.
fn releases(dialect: Dialect) -> impl Iterator<Item = Vec<&'static str>> {
    let added = if dialect == Dialect::Classic { CLASSIC } else { IPERF3 };
    (1..=added.len()).map(|count| added[..count].iter().flat_map(|list| list.split_whitespace()).collect())
}

/// The option that is named `word`, or else the only one that begins with it.
fn resolve(options: &[&'static str], word: &str) -> Option<&'static str> {
    let named = options.iter().find(|option| option.split('|').any(|name| name == word));
    let mut begun = options.iter().filter(|option| option.split('|').any(|name| name.starts_with(word)));
    let only = begun.next().filter(|_| begun.next().is_none());
    named.or(only)?.split('|').next()
}

/// The full name of the option that a release took `--word` for.
pub(super) fn meaning(dialect: Dialect, word: &str) -> Option<&'static str> {
    releases(dialect).find_map(|options| resolve(&options, word))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::ffi::OsString;

    use clap::{Arg, ArgAction, Command};

    use super::*;
    use crate::flags::{Args, Takes, all_flags};

    /// A release's parser, as far as names go.
    fn parser(options: &[&'static str]) -> Command {
        let args = options.iter().map(|option| {
            let mut names = option.split('|');
            let long = names.next().unwrap();
            Arg::new(long).long(long).aliases(names).action(ArgAction::SetTrue)
        });
        Command::new("release").disable_help_flag(true).infer_long_args(true).args(args)
    }

    /// Each word that a release took, and what for.
    fn taken(options: &[&'static str]) -> Vec<(&'static str, &'static str)> {
        let names = options.iter().flat_map(|option| option.split('|'));
        let prefixes: BTreeSet<&str> =
            names.flat_map(|name| (1..=name.len()).map(|end| &name[..end])).collect();
        let mut parser = parser(options);
        let read = |prefix: &'static str| {
            let matches = parser.try_get_matches_from_mut(["release", &format!("--{prefix}")]).ok()?;
            let mut longs = options.iter().filter_map(|option| option.split('|').next());
            Some((prefix, longs.find(|long| matches.get_flag(long))?))
        };
        prefixes.into_iter().filter_map(read).collect()
    }

    #[test]
    fn every_prefix_that_a_release_took_keeps_its_meaning() {
        for dialect in [Dialect::Classic, Dialect::Iperf3] {
            let taken: BTreeSet<_> = releases(dialect).flat_map(|options| taken(&options)).collect();
            assert!(taken.len() > 500, "{}", taken.len());
            for (prefix, name) in taken {
                let flag = all_flags(dialect).find(|flag| flag.is_named(name)).expect(name);
                let value = if matches!(flag.takes, Takes::Nothing) { "" } else { "=1" };
                let words = [dialect.program().into(), OsString::from(format!("--{prefix}{value}"))];
                let args = Args::parse(dialect.into(), &words, &|_| None);
                assert!(args.is_ok_and(|args| args.has(flag.long)), "--{prefix} was --{name}");
            }
        }
    }

    #[test]
    fn the_first_release_that_took_a_word_decides() {
        // `--verify` came later than `--version`, and `--report-as` later than `--repeat`.
        assert_eq!(meaning(Dialect::Classic, "ver"), Some("version"));
        assert_eq!(meaning(Dialect::Classic, "veri"), Some("verify"));
        assert_eq!(meaning(Dialect::Classic, "out"), Some("output"));
        assert_eq!(meaning(Dialect::Classic, "rep"), None);
        assert_eq!(meaning(Dialect::Iperf3, "band"), Some("bitrate"));
    }

    #[test]
    fn a_value_that_looks_like_an_abbreviation_stays_a_value() {
        let words = ["ringperf3", "--title", "--veri", "--sp=never"].map(OsString::from);
        let args = Args::parse(Dialect::Iperf3.into(), &words, &|_| None).unwrap();
        assert_eq!(args.text("title").as_deref(), Some("--veri"));
        assert!(args.has("spin") && !args.has("verify"));
    }
}
