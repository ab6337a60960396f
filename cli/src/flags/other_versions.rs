//! Options that some version of iperf 2 has, but 2.2.1 and ringperf have not.
//!
//! Under the name `iperf` an unknown option is only a warning. These are errors, since whoever gives one expects a
//! different test from the one that would run.

/// The name, the versions that have it, and what to do instead. Each has a row in `docs/compatibility.md`.
const OPTIONS: &[(&str, &str, &str)] = &[
    ("bidir", "2.0.14a", "did you mean --full-duplex?"),
    ("bounce-back", "2.1.5 and 2.1.6", "did you mean --bounceback?"),
    ("bounceback-quickack", "builds before 2.1.7", "leave it out, since --bounceback sets TCP_QUICKACK"),
    ("burst-periodic", "builds before 2.1.1", "use --burst-period"),
    ("periodic-burst", "builds before 2.1.1", "use --burst-period"),
    ("rx-histogram", "2.0.14a", "did you mean --histograms?"),
    ("send-delay", "builds after 2.2.1", "leave it out"),
    ("set-rand-seed", "builds after 2.2.1", "leave it out"),
    ("tcp-drain", "2.1.5 and 2.1.6", "leave it out"),
    ("tcpwrite-time", "2.0.14a", "leave it out"),
    ("tx-sync", "2.0.11 and 2.0.12", "use --txstart-time"),
    ("udp-triggers", "2.0.11 and 2.0.12", "leave it out"),
    ("vary-load", "2.0.11", "leave it out"),
    ("write-ack", "2.0.14a and 2.1.0", "use --bounceback to measure response times"),
    ("write-sync", "2.0.14a", "leave it out"),
];

/// Why `--word` is refused, if it names or abbreviates one of them.
pub(super) fn refusal(word: &str) -> Option<String> {
    let (name, versions, instead) = OPTIONS.iter().find(|(name, ..)| name.starts_with(word))?;
    Some(format!("--{name}, of iperf {versions}, is not supported; {instead}"))
}

#[cfg(test)]
mod tests {
    use std::ffi::OsString;

    use crate::Dialect;
    use crate::flags::Args;
    use crate::program::Program;

    /// The long options of every version of iperf 2 from 2.0.5 on, and of the builds between them.
    const EVERY_OPTION: &str = "
        awdl bandwidth bidir bind bounce-back bounceback bounceback-congest bounceback-hold
        bounceback-no-quickack bounceback-period bounceback-quickack bounceback-reply bounceback-request
        bounceback-txdelay burst-period burst-periodic burst-size client compatibility connect-only
        connect-retries connect-retry-time connect-retry-timer daemon dscp dualtest enhanced enhancedreports
        file_input format fq-rate fq-rate-step fq-rate-step-interval full-duplex help hide-ips histogram
        histograms ignore-shutdown incr-dstip incr-dstport incr-srcip incr-srcport interval ipg ipv6_domain
        isochronous jitter-histograms l2checks len linux-congestion listenport local-only mss
        near-congestion no-connect-sync no-udp-fin nodelay num NUM_REPORT_STRUCTS omit output parallel
        peer-detect periodic-burst permit-key permit-key-timeout port print_mss realtime remove
        reportexclude reportstyle reverse rx-histogram send-delay server set-rand-seed single_udp
        singleclient skip-rx-copy ssm-host stdin_input suggest_win_size sum-dstip sum-only sync-transfer-id
        tap-dev tcp-cca tcp-congestion tcp-drain tcp-quickack tcp-rx-window-clamp tcp-tx-delay
        tcp-write-prefetch tcp-write-times tcpwrite-time test-exchange-timeout time tos tos-override
        tradeoff trip-time trip-times ttl tun-dev tx-sync txdelay-time txstart-time udp udp-counters-64bit
        udp-histogram udp-histograms udp-l4s udp-l4s-video udp-triggers utc v4 v6 vary-load version window
        working-load working-load-cca write-ack write-sync";
    const EVERY_LETTER: &str = "146bcdefhilmnoprstuvwxyzABCDFHILMNPRSTUVWXZ";

    fn is_ignored(option: &str) -> bool {
        let program = Program::started_as("iperf".as_ref(), Dialect::Classic);
        let args = Args::parse(program, &["iperf", option].map(OsString::from), &|_| None);
        args.is_ok_and(|args| !args.take_warnings().is_empty())
    }

    #[test]
    fn no_option_of_any_version_is_ignored() {
        assert!(is_ignored("--no-such") && is_ignored("-q"));
        for name in EVERY_OPTION.split_whitespace() {
            for option in
                [format!("--{name}"), format!("--{name}=1"), format!("--{}", &name[..name.len() - 1])]
            {
                assert!(!is_ignored(&option), "{option}");
            }
        }
        for letter in EVERY_LETTER.chars() {
            assert!(!is_ignored(&format!("-{letter}")), "-{letter}");
        }
    }
}
