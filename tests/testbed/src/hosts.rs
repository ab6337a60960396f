//! Network namespaces, which need no root and vanish with the process that made them.

use std::ffi::OsStr;
use std::process::Command;
use std::time::Duration;

use crate::{Output, Process};

/// A sysfs shows the interfaces of the namespace that mounted it.
const MOUNT_SYSFS: &str = "umount -l /sys; mount -t sysfs none /sys";

/// Where commands run: this host, or a namespace.
pub struct Host {
    /// A `cat` that holds the namespace open until its input closes.
    holder: Option<Process>,
    /// The flags with which `nsenter` enters it.
    namespaces: &'static [&'static str],
}

/// Two hosts, joined by one link and by nothing else.
pub struct Pair {
    pub client: Host,
    pub server: Host,
}

impl Host {
    pub const LOCAL: Self = Self { holder: None, namespaces: &[] };

    /// A host with only its loopback.
    pub fn isolated() -> Self {
        let is_root: bool =
            Command::new("unshare").args(["-n", "true"]).output().is_ok_and(|tried| tried.status.success());
        if is_root {
            Self::LOCAL.nested("-n", &["-n"])
        } else {
            Self::LOCAL.nested("-rn", &["-n", "-U", "--preserve-credentials"])
        }
    }

    /// An isolated host whose `/sys` shows its own interfaces. It takes root.
    pub(crate) fn with_own_sysfs() -> Self {
        let host: Self = Self::LOCAL.nested("-nm", &["-n", "-m", "-w"]);
        host.shell(&format!("{MOUNT_SYSFS}; mount -t cgroup2 none /sys/fs/cgroup"));
        host
    }

    fn nested(&self, flags: &str, namespaces: &'static [&'static str]) -> Self {
        let mut command: Command = self.command("unshare");
        command.args([flags, "sh", "-c", "echo ready && exec cat"]);
        let holder: Process = Process::start(command);
        holder.await_text("ready");
        let host = Self { holder: Some(holder), namespaces };
        host.shell("ip link set lo up");
        host
    }

    /// The process that holds its namespace.
    pub fn id(&self) -> u32 {
        self.holder.as_ref().map_or_else(std::process::id, Process::id)
    }

    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command: Command =
            Command::new(if self.holder.is_some() { OsStr::new("nsenter") } else { program.as_ref() });
        if self.holder.is_some() {
            command.args(self.namespaces).args(["-t", &self.id().to_string()]).arg(program);
        }
        if cfg!(unix) {
            // Debian keeps the network tools out of a user's path.
            command.env("PATH", format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default()));
        }
        let inherited = std::env::vars_os().map(|(name, _)| name);
        inherited
            .filter(|name| name.to_string_lossy().starts_with("IPERF") || name == "TCP_WINDOW_SIZE")
            .for_each(|name| {
                command.env_remove(name);
            });
        command
    }

    /// `arguments` are split at white space.
    pub fn start(&self, program: impl AsRef<OsStr>, arguments: &str) -> Process {
        let mut command: Command = self.command(program);
        command.args(arguments.split_whitespace());
        Process::start(command)
    }

    pub fn run(&self, program: impl AsRef<OsStr>, arguments: &str) -> Output {
        self.start(program, arguments).finish()
    }

    /// Runs a script that must succeed, and returns what it printed.
    pub fn shell(&self, script: &str) -> String {
        let mut command: Command = self.command("sh");
        command.args(["-ec", script]);
        Process::start(command).finish().succeeded().stdout
    }

    /// Writes `value` to the files of its interfaces that `pattern` matches below `/sys/class/net`. It needs root.
    pub fn set_in_sysfs(&self, pattern: &str, value: &str) {
        self.shell(&format!(
            "unshare -m sh -ec '{MOUNT_SYSFS}; for file in /sys/class/net/{pattern}; do echo {value} > $file; done'"
        ));
    }

    /// Waits until something listens on this port, by TCP or by UDP. Linux only.
    pub fn await_port(&self, port: u16) {
        let is_open = |table: &str| {
            let sockets: String =
                std::fs::read_to_string(format!("/proc/{}/net/{table}", self.id())).unwrap_or_default();
            let listens = |fields: Vec<&str>| {
                fields[1].ends_with(&format!(":{port:04X}")) && fields[2].ends_with(":0000")
            };
            sockets.lines().map(|line| line.split_whitespace().collect()).any(listens)
        };
        for _ in 0..4000 {
            if ["udp", "udp6", "tcp", "tcp6"].into_iter().any(is_open) {
                return;
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        panic!("nothing listens on port {port}");
    }
}

impl Pair {
    /// From the ranges that are set aside for benchmarks and for private use.
    pub const CLIENT: &str = "198.18.0.1";
    pub const SERVER: &str = "198.18.0.2";
    pub const CLIENT_V6: &str = "fd00::1";
    pub const SERVER_V6: &str = "fd00::2";
    /// The name of the link, on both hosts.
    pub const DEVICE: &str = "link0";

    pub fn new() -> Self {
        Self::of_veth("")
    }

    /// A link with so many receive queues at each end. As on a card, a hash of its flow picks a packet's queue.
    pub fn with_queues(count: u32) -> Self {
        let pair: Self = Self::of_veth(&format!("numtxqueues {count} numrxqueues {count}"));
        // The kernel would otherwise draw a flow's hash anew after a timeout, which a card's hash of the ports never is.
        pair.on_both(
            "ethtool -K link0 tx-udp-segmentation off tso off gro on; echo 0 > /proc/sys/net/core/txrehash",
        );
        pair
    }

    fn of_veth(options: &str) -> Self {
        let client: Host = Host::isolated();
        let server: Host = client.nested("-n", client.namespaces);
        client.shell(&format!(
            "ip link add link0 {options} type veth peer name link0 {options} netns {}",
            server.id()
        ));
        Self::addressed(client, server)
    }

    /// A link that behaves like a card: frames cross one by one into a ring of 256, which a thread on the receiving
    /// end's core polls and merges. `cores` are the client's and the server's. It takes root.
    pub fn card_like(cores: [usize; 2]) -> Self {
        Self::new().polled_on(cores)
    }

    /// Makes the link [card-like](Pair::card_like).
    pub fn polled_on(self, cores: [usize; 2]) -> Self {
        for (host, core) in [&self.client, &self.server].into_iter().zip(cores) {
            let pollers = || host.shell("grep -ls '^napi/link0-' /proc/[0-9]*/comm | cut -d/ -f3");
            host.shell("ethtool -K link0 tx-udp-segmentation off tso off gro on");
            let earlier: String = pollers();
            host.set_in_sysfs("link0/threaded", "1");
            for poller in pollers().lines().filter(|&poller| earlier.lines().all(|old| old != poller)) {
                host.shell(&format!("taskset -pc {core} {poller}"));
            }
        }
        self
    }

    /// Two hosts and the switch between them, which has this queueing discipline on both ports. No segments are
    /// offloaded, so it sees the packets that a real one would.
    pub fn shaped(qdisc: &str) -> (Self, Host) {
        let switch: Host = Host::isolated();
        let [client, server]: [Host; 2] = [(); 2].map(|()| switch.nested("-n", switch.namespaces));
        switch.shell("ip link add switch up type bridge mcast_snooping 0; echo 1 > /proc/sys/net/ipv6/conf/all/disable_ipv6");
        for (port, host) in [("port0", &client), ("port1", &server)] {
            switch.shell(&format!(
                "ip link add {port} type veth peer name link0 netns {}; ip link set {port} master switch up
                 tc qdisc add dev {port} root {qdisc}",
                host.id()
            ));
            host.shell("ethtool -K link0 tso off gso off tx-udp-segmentation off");
        }
        (Self::addressed(client, server), switch)
    }

    /// Two hosts and the router between them, whose `port0` leads to the client and `port1` to the server. It routes
    /// IPv4 alone.
    pub fn routed() -> (Self, Host) {
        let router: Host = Host::isolated();
        let [client, server]: [Host; 2] = [(); 2].map(|()| router.nested("-n", router.namespaces));
        router.shell("echo 1 > /proc/sys/net/ipv4/ip_forward; ip address add 198.18.0.254/32 dev lo");
        // Each port answers to the other host's fixed address.
        for (port, host, own, other) in [("port0", &client, 1, 2), ("port1", &server, 2, 1)] {
            router.shell(&format!(
                "echo 'link add {port} address 02:00:00:00:00:0{other} up type veth peer name link0 netns {}
                       route add 198.18.0.{own} dev {port}
                       neighbour add 198.18.0.{own} lladdr 02:00:00:00:00:0{own} dev {port}' | ip -batch -",
                host.id()
            ));
            host.shell("ethtool -K link0 tso off gso off tx-udp-segmentation off");
        }
        (Self::addressed(client, server), router)
    }

    /// Brings up the link that both hosts have.
    pub fn addressed(client: Host, server: Host) -> Self {
        for (host, own, other) in [(&client, 1, 2), (&server, 2, 1)] {
            // Fixed neighbours, so that no datagram waits for an address to be resolved.
            host.shell(&format!(
                "echo 0 > /proc/sys/net/ipv6/conf/link0/accept_dad
                 echo 'link set link0 address 02:00:00:00:00:0{own} up
                       address add 198.18.0.{own}/24 dev link0
                       address add fd00::{own}/64 dev link0 nodad
                       neighbour add 198.18.0.{other} lladdr 02:00:00:00:00:0{other} dev link0
                       neighbour add fd00::{other} lladdr 02:00:00:00:00:0{other} dev link0
                       route add 224.0.0.0/4 dev link0' | ip -batch -"
            ));
        }
        for host in [&client, &server] {
            host.shell("for try in $(seq 3000); do ip link show link0 | grep -q 'state UP' && exit; sleep 0.01; done; false");
        }
        Self { client, server }
    }

    pub fn on_both(&self, script: &str) {
        self.client.shell(script);
        self.server.shell(script);
    }

    /// Whether an offloaded batch is cut into its datagrams before it crosses, as a real card cuts it.
    pub fn make_datagrams_cross_alone(&self, alone: bool) {
        self.on_both(&format!("ethtool -K link0 tx-udp-segmentation {}", if alone { "off" } else { "on" }));
    }
}

impl Default for Pair {
    fn default() -> Self {
        Self::new()
    }
}
