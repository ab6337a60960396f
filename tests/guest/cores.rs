//! Pinning, on a host with two NUMA nodes and an isolated core.

use super::*;

/// A launcher that first runs `set_up` in the process that becomes the program.
fn launcher(name: &str, set_up: &str) -> String {
    let path = format!("/run/{name}");
    std::fs::write(&path, format!("set -e\n{set_up}\nexec \"$@\"\n")).unwrap();
    format!("sh {path}")
}

fn core_of(client: Process) -> Option<u64> {
    at(&json(client.finish().succeeded()), "ringperf.streams.0.core").as_u64()
}

#[test]
#[ignore = "boots an emulated machine"]
fn pinning_and_doctor_follow_the_card_below_a_bridge_a_vlan_and_a_bond() {
    TWO_NODES.run(|| {
        let pair = Pair::cabled(Driver::VirtioNet);
        pair.server.shell(
            "echo 'address flush dev link0
                   link add link link0 name vlan7 up type vlan id 7
                   address add 198.18.0.2/24 dev vlan7' | ip -batch -",
        );
        pair.client.shell(
            "echo 'address flush dev link0
                   link set link0 down
                   link add name bond1 up type bond mode active-backup
                   link set link0 master bond1
                   link add name bridge0 up type bridge
                   link add link bond1 name vlan7 up master bridge0 type vlan id 7
                   address add 198.18.0.1/24 dev bridge0' | ip -batch -
             for irq in /sys/class/net/link0/device/../msi_irqs/*; do
                 echo 4 > /proc/irq/${irq##*/}/smp_affinity_list
             done",
        );
        let server = Server::on(&pair.server, RINGPERF3, "--no-pin");
        let start = || start_through(&pair, &server, "", RINGPERF3, "-J -n 100K");
        // An interrupt moves when it next fires.
        core_of(start());
        assert_eq!(core_of(start()), Some(5));
        let doctor = pair.client.run(RINGPERF, &format!("doctor {}", Pair::SERVER)).succeeded();
        doctor
            .printed("first to cores 5,6,7,4,0,1,3\n")
            .printed("1, with cores 4-7")
            .printed("ok  bridge0 MTU");
    });
}

#[test]
#[ignore = "boots an emulated machine"]
fn processes_keep_off_each_others_cores_and_containers_are_not_pinned() {
    TWO_NODES.run(|| {
        let host = Host::isolated();
        let own_dev = launcher("own-dev", "mount -t tmpfs none /dev; mknod /dev/null c 1 3");
        let container = format!("unshare -m {own_dev}");
        let cores_of_two = |launcher: &str| {
            let servers = [(); 2].map(|()| Server::on(&host, RINGPERF3, "--no-pin"));
            let clients = servers.each_ref().map(|server| {
                let flags = format!("-c 127.0.0.1 -p {} --json-stream -b 1M -t 60 -i 0.1", server.port);
                let client = host.start("env", &format!("{launcher} {RINGPERF3} {flags}"));
                client.await_text("\"event\":\"interval\"");
                client
            });
            clients.map(|client| pinned_threads(&client).first().map(|&(core, _)| core))
        };
        assert_eq!(cores_of_two(""), [Some(0), Some(1)]);
        assert_eq!(cores_of_two(&container), [None; 2]);
    });
}

#[test]
#[ignore = "boots an emulated machine"]
fn a_requested_core_is_used_if_the_kernel_allows_it() {
    TWO_NODES.run(|| {
        let start = |launcher: &str, program: &str, core: usize| {
            Host::LOCAL.start("env", &format!("{launcher} {program} --loopback -J -n 100K -A {core}"))
        };
        Host::LOCAL.shell(
            "cd /sys/fs/cgroup; echo +cpuset > cgroup.subtree_control; mkdir two; echo 0-1 > two/cpuset.cpus",
        );
        let in_cpuset = launcher("join-cpuset", "echo $$ > /sys/fs/cgroup/two/cgroup.procs");
        for program in BOTH {
            assert_eq!(core_of(start("", program, 2)), Some(2));
            assert_eq!(core_of(start("taskset -c 0", program, 3)), Some(3));
            let refused = start(&in_cpuset, program, 3).finish();
            assert!(refused.code != Some(0) && refused.to_string().contains("[0, 1]"), "{refused}");
        }
    });
}
