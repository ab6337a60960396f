//! SCTP, which the machine that builds may not have.

use super::*;
use crate::linux::start_across;

const AMOUNT: u64 = 640 << 10;

#[test]
#[ignore = "boots an emulated machine, and needs iperf3"]
fn sctp_carries_a_test_in_each_role_and_from_the_named_addresses() {
    Guest::SMALL.run(|| {
        let pair = Pair::new();
        let (own, real) = (Server::on(&pair.server, RINGPERF3, "-J"), real_server(&pair));
        let test = |server: &Server, program: &str, flags: &str| {
            let result =
                json(across(&pair, server, program, &format!("--sctp -J -n {AMOUNT} {flags}")).succeeded());
            assert_eq!(at(&result, "start.test_start.protocol"), "SCTP");
            count(&result, "end.sum_received.bytes")
        };
        assert_eq!(test(&own, RINGPERF3, "-P 2 --bidir --verify -N -M 1000"), AMOUNT);
        assert_eq!(test(&real, RINGPERF3, ""), AMOUNT);
        assert!(test(&real, RINGPERF3, "-R") >= AMOUNT);
        assert!(test(&own, "iperf3", "") > 0 && test(&own, "iperf3", "-R -w 256K") >= AMOUNT);
        assert!(own.results(3).iter().all(|result| result["ringperf"]["complete"] == true));

        pair.client.shell("ip address add 198.18.0.3/24 dev link0; ip address add 198.18.0.4/24 dev link0");
        let flags = "--sctp -t 0 -b 1M -X 198.18.0.3 --xbind 198.18.0.4 --nstreams 7";
        let client = start_across(&pair, &own, RINGPERF3, flags);
        client.await_text("bits/sec");
        let associations = pair.client.shell("cat /proc/net/sctp/assocs");
        let words: Vec<&str> = associations.split_whitespace().collect();
        let arrow = words.iter().rposition(|&word| word == "<->").unwrap();
        assert_eq!(words[arrow - 2..arrow], ["198.18.0.3", "198.18.0.4"], "{associations}");
        assert!(words[arrow..].contains(&"7") && !words.contains(&Pair::CLIENT), "{associations}");
    });
}
