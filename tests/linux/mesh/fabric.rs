//! Hosts `h1`, `h2` and so on: named network namespaces, joined by a bridge. They vanish with the test.

use std::process::Command;

use crate::support::*;

pub const NETNS: &str = "ip netns exec {host}";

pub struct Fabric {
    /// Holds the bridge's namespace, and a private /run with the hosts' names.
    holder: Process,
    pub scratch: Scratch,
}

impl Fabric {
    pub fn new(hosts: usize) -> Self {
        let mut command = Host::LOCAL.command("unshare");
        command.args(["-nm", "sh", "-c", "mount -t tmpfs none /run && echo ready && exec cat"]);
        let fabric = Self { holder: Process::start(command), scratch: Scratch::new() };
        fabric.holder.await_text("ready");
        // All namespaces share one ARP table of 1,024 entries, in which permanent ones do not count.
        fabric.shell(&format!(
            "ip link add br0 up type bridge
             for n in $(seq {hosts}); do
                 printf 'neigh replace 198.18.0.%d lladdr 02:00:00:00:00:%02x dev eth0\\n' $n $n
             done >/run/neighbours
             for n in $(seq {hosts}); do
                 ip netns add h$n
                 ip link add port$n up master br0 type veth peer eth0 netns h$n address 02:00:00:00:00:$(printf %02x $n)
                 printf 'link set lo up\\nlink set eth0 up\\naddress add 198.18.0.%d/24 dev eth0\\n' $n |
                     cat - /run/neighbours | ip -n h$n -batch -
             done
             for try in $(seq 500); do [ $(bridge link | grep -c forwarding) = {hosts} ] && exit; sleep 0.01; done; false"
        ));
        fabric.list(hosts, "");
        fabric
    }

    /// Writes the HOSTS file: the first hosts, and more lines.
    pub fn list(&self, hosts: usize, more: &str) {
        let lines: String = (1..=hosts).map(|host| format!("h{host} 198.18.0.{host}\n")).collect();
        self.scratch.write("hosts", lines + more);
    }

    /// A command beside the bridge, which has no address on the hosts' network.
    pub fn command(&self, program: &str) -> Command {
        let mut command = Host::LOCAL.command("nsenter");
        command.args(["-n", "-m", "-w", "-t", &self.holder.id().to_string(), program]);
        command
    }

    pub fn start(&self, program: &str, arguments: &str) -> Process {
        let mut command = self.command(program);
        command.args(arguments.split_whitespace());
        Process::start(command)
    }

    pub fn shell(&self, script: &str) -> String {
        let mut command = self.command("sh");
        command.args(["-ec", script]);
        Process::start(command).finish().succeeded().stdout
    }

    pub fn mesh(&self, via: &str, flags: &str) -> Process {
        let mut command = self.command(RINGPERF);
        command.args(["mesh", &self.scratch.path("hosts"), "--via", via, "--ringperf", RINGPERF]);
        command.args(flags.split_whitespace());
        Process::start(command)
    }

    /// The ids of the agents in a host.
    pub fn agents(&self, host: usize) -> Vec<String> {
        let is_agent = |id: &&str| {
            std::fs::read(format!("/proc/{id}/cmdline")).is_ok_and(|words| words.ends_with(b"--agent\0"))
        };
        self.shell(&format!("ip netns pids h{host}")).lines().filter(is_agent).map(str::to_owned).collect()
    }

    /// Waits for a test to the host, and returns its server's port.
    pub fn await_test_to(&self, host: usize) -> String {
        let sockets =
            |state: &str| self.shell(&format!("ip netns exec h{host} ss -Htn state {state} 'not sport 22'"));
        let mut port = String::new();
        eventually("a test runs", || {
            let listening = sockets("listening");
            port =
                listening.split(':').nth(1).and_then(|rest| rest.split(' ').next()).unwrap_or("none").into();
            sockets("established").contains(&format!("198.18.0.{host}:{port} "))
        });
        port
    }

    /// Starts Debian's sshd in the first hosts. Returns them, and the template that logs in with a new key.
    pub fn sshd(&self, hosts: usize) -> (Vec<Process>, String) {
        let [key, server, client] = ["key", "sshd_config", "ssh_config"].map(|name| self.scratch.path(name));
        self.shell(&format!("mkdir -m 755 /run/sshd; ssh-keygen -q -t ed25519 -N '' -f {key}"));
        let public = std::fs::read_to_string(format!("{key}.pub")).unwrap();
        let known = self.scratch.write("known_hosts", format!("* {public}"));
        let home = self.scratch.path("");
        self.scratch.write(
            "sshd_config",
            format!(
                "HostKey {key}\nAuthorizedKeysFile {key}.pub\nListenAddress 127.0.0.1\nPidFile none\nStrictModes no\n\
                 PasswordAuthentication no\nKbdInteractiveAuthentication no\nPermitUserRC no\nSetEnv HOME={home}\n"
            ),
        );
        // Each sshd is reached through its host's loopback, which stands for a management network.
        self.scratch.write(
            "ssh_config",
            format!(
                "IdentityFile {key}\nIdentitiesOnly yes\nIdentityAgent none\nUserKnownHostsFile {known}\nBatchMode yes\n\
                 KexAlgorithms curve25519-sha256\nProxyCommand ip netns exec %h busybox nc 127.0.0.1 22\n"
            ),
        );
        let start = |host| self.start("ip", &format!("netns exec h{host} /usr/sbin/sshd -D -e -f {server}"));
        let daemons: Vec<Process> = (1..=hosts).map(start).collect();
        daemons.iter().for_each(|daemon| drop(daemon.await_text("Server listening")));
        (daemons, format!("ssh -F {client} {{host}}"))
    }
}
