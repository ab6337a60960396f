//! Losses and limits that take qdiscs, RPS or a cgroup, and what ringperf makes of them.

use super::*;
use crate::linux::diagnosis::moved;

/// The lost datagrams, and the sender's, the path's and the receiver's share of them.
fn loss(result: &Value) -> (u64, [u64; 3]) {
    let shares = ["sender", "path", "receiver"].map(|share| count(result, &format!("ringperf.loss.{share}")));
    (count(result, "end.sum_received.lost_packets"), shares)
}

#[test]
#[ignore = "boots an emulated machine"]
fn what_fq_codel_drops_is_the_senders() {
    Guest::SMALL.run(|| {
        let pair = Pair::cabled(Driver::E1000e);
        pair.client.shell(
            "tc qdisc add dev link0 root handle 1: tbf rate 2mbit burst 4k latency 1s
             tc qdisc add dev link0 parent 1: fq_codel interval 20ms",
        );
        let server = Server::on(&pair.server, RINGPERF, "--any");
        for program in BOTH {
            let result =
                json(across(&pair, &server, program, "-J -u -b 5M -l 1000 -t 1 --no-offload").succeeded());
            let (lost, shares) = loss(&result);
            assert!(lost > 0 && shares == [lost, 0, 0], "{result}");
            assert!(moved(&result, "sender", "qdisc dropped") >= lost, "{result}");
            assert_eq!(at(&result, "ringperf.hosts.sender.qdisc"), "fq_codel");
            assert_eq!(at(&result, "ringperf.loss.accuracy.sender"), "estimate");
            assert_eq!(at(&result, "ringperf.limit"), "sender_queue");
        }
    });
}

#[test]
#[ignore = "boots an emulated machine"]
fn what_the_backlog_drops_is_the_receivers() {
    Guest::SMALL.run(|| {
        let pair = Pair::cabled(Driver::VirtioNet);
        pair.server.shell("echo 2 > /sys/class/net/link0/queues/rx-0/rps_cpus");
        Host::LOCAL.shell("echo 2 > /proc/sys/net/core/netdev_max_backlog");
        let server = Server::on(&pair.server, RINGPERF3, "");
        let flags = "-J -u -b 5M/40 -l 1000 -t 1 --no-offload";
        let result = json(across(&pair, &server, RINGPERF3, flags).succeeded());
        let (lost, shares) = loss(&result);
        assert!(lost > 0 && shares == [0, 0, lost], "{result}");
        assert!(moved(&result, "receiver", "softnet dropped") > 0, "{result}");
        assert!(at(&result, "ringperf.hosts.receiver").to_string().contains("netdev_max_backlog"));
        assert!(at(&result, "ringperf.limit").as_str().unwrap().starts_with("receiver_"), "{result}");
    });
}

#[test]
#[ignore = "boots an emulated machine"]
fn what_arrives_corrupted_is_the_paths_and_called_damaged() {
    Guest::SMALL.run(|| {
        let pair = Pair::cabled(Driver::VirtioNet);
        // Only the data is hit: packets of 1,028 bytes.
        pair.client.shell(
            "echo 'qdisc add dev link0 root handle 1: prio
                   qdisc add dev link0 parent 1:3 netem corrupt 20%
                   filter add dev link0 parent 1: protocol ip u32 match u16 1028 0xffff at 2 flowid 1:3' | tc -batch -",
        );
        let server = Server::on(&pair.server, RINGPERF3, "");
        let result = json(across(&pair, &server, RINGPERF3, "-J -u -b 2M -l 1000 -k 250").succeeded());
        let (lost, [sender, path, receiver]) = loss(&result);
        // A frame whose type was hit is the interface's drop, and other hits in a header are counted nowhere.
        assert!(lost > 0 && sender == 0 && receiver <= lost / 10 && path == lost - receiver, "{result}");
        assert!(count(&result, "ringperf.loss.damaged") >= lost / 2, "{result}");
        assert_eq!(at(&result, "ringperf.limit"), "path");
    });
}

#[test]
#[ignore = "boots an emulated machine"]
fn a_throttled_receiver_names_its_quota() {
    Guest::SMALL.run(|| {
        let (pair, group) = (Pair::new(), "/sys/fs/cgroup/receiver");
        Host::LOCAL.shell(&format!("echo +cpu > /sys/fs/cgroup/cgroup.subtree_control; mkdir -p {group}"));
        let server = Server::launch(|flags| {
            let mut command = pair.server.command("sh");
            command.args(["-c", &format!("echo 0 > {group}/cgroup.procs && exec '{RINGPERF3}' {flags}")]);
            Process::start(command)
        });
        Host::LOCAL.shell(&format!("echo 5000 100000 > {group}/cpu.max"));
        let result = json(across(&pair, &server, RINGPERF3, "-J -t 2").succeeded());
        assert_eq!(at(&result, "ringperf.limit"), "receiver_quota", "{result}");
        assert!(at(&result, "ringperf.hosts.sender.throttled_percent").is_null());
    });
}
