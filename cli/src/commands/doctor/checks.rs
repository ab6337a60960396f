//! What a host needs for line rate, check by check.

use ringperf_engine::host::Interface;
use ringperf_engine::{BitRate, ByteCount};

use crate::report::short_rate;

const TEN_GIGABITS: u64 = 10_000_000_000;
/// 5 ms of 100 Gbit/s.
const SOCKET_BUFFER: u64 = 64 << 20;
const FAST_ENOUGH_FOR_BIG_TCP: BitRate = BitRate(TEN_GIGABITS);
const USUAL_PACKET: ByteCount = ByteCount(64 << 10);
const BIG_TCP_PACKET: ByteCount = ByteCount(185_000);
const CORES_SHOWN: usize = 8;

/// The kernel's files.
pub trait Settings {
    fn read(&self, path: &str) -> Option<String>;
}

pub struct Finding {
    pub subject: String,
    /// Starts with "unknown" where the system does not say.
    pub found: String,
    pub fix: Option<String>,
}

impl Finding {
    pub fn is_unknown(&self) -> bool {
        self.found.starts_with("unknown")
    }
}

fn finding(subject: impl Into<String>, found: impl Into<String>, fix: Option<String>) -> Finding {
    Finding { subject: subject.into(), found: found.into(), fix }
}

fn unknown(subject: impl Into<String>, why: &str) -> Finding {
    finding(subject, format!("unknown: {why}"), None)
}

/// A word that a shell takes as it is.
fn quoted(word: &str) -> String {
    let plain = word.chars().all(|character| character.is_ascii_alphanumeric() || "._-".contains(character));
    if plain { word.to_owned() } else { format!("'{}'", word.replace('\'', "'\\''")) }
}

/// `0-3,8`.
fn core_list(text: &str) -> Vec<usize> {
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(first.parse::<usize>().ok()?..=last.parse().ok()?)
    };
    text.split(',').filter_map(range).flatten().collect()
}

/// The interface's own findings, and those of each card that carries its traffic.
pub fn interface(interface: &Interface, cores: &[usize], settings: &impl Settings) -> Vec<Finding> {
    let subject = |what: &str| format!("{} {what}", interface.name);
    let fast = interface.nic.speed.is_some_and(|speed| speed.0 >= TEN_GIGABITS);
    // The MTU is the whole network's choice, so none is a fault of this host.
    let mut findings = vec![match interface.nic.mtu {
        Some(mtu) if fast && mtu.0 < 9000 => {
            finding(subject("MTU"), format!("{}; 9000 costs less CPU, where every hop takes it", mtu.0), None)
        }
        Some(mtu) => finding(subject("MTU"), mtu.0.to_string(), None),
        None => unknown(subject("MTU"), "this system is not asked"),
    }];
    let best: Vec<String> = interface.cores.iter().take(CORES_SHOWN).map(usize::to_string).collect();
    findings.push(if best.is_empty() {
        unknown(
            subject("pinning"),
            "other processes' cores cannot be seen from here, so only -A pins streams",
        )
    } else {
        finding(subject("pinning"), format!("streams go first to cores {}", best.join(",")), None)
    });
    let cards = if interface.lower.is_empty() { std::slice::from_ref(interface) } else { &interface.lower };
    for card in cards {
        findings.extend(driver(card));
        findings.extend(placement(card, cores, settings));
    }
    findings
}

fn driver(interface: &Interface) -> Vec<Finding> {
    let (nic, device) = (&interface.nic, quoted(&interface.name));
    let subject = |what: &str| format!("{} {what}", interface.name);
    let fast = nic.speed.is_some_and(|speed| speed.0 >= TEN_GIGABITS);
    let off: Vec<&str> = nic.offloads.iter().filter(|(_, on)| !on).map(|(name, _)| *name).collect();
    let mut findings = vec![
        match nic.speed {
            Some(speed) => {
                let fix =
                    format!("ethtool {device}  # if it lists a faster mode: ethtool -s {device} autoneg on");
                finding(subject("link speed"), short_rate(speed.0 as f64), (!fast).then_some(fix))
            }
            None => unknown(subject("link speed"), "the driver does not say"),
        },
        match &off[..] {
            _ if nic.offloads.is_empty() => unknown(subject("offloads"), "the driver does not say"),
            [] => finding(subject("offloads"), "checksums, sg, tso, gso and gro are on", None),
            _ => finding(
                subject("offloads"),
                format!("off: {}", off.join(", ")),
                Some(format!("ethtool -K {device} {} on", off.join(" on "))),
            ),
        },
    ];
    if let Some((size, most)) = nic.receive_ring.filter(|&(_, most)| most > 0) {
        findings.push(finding(
            subject("receive ring"),
            format!("{size} of {most}"),
            (size < most).then(|| format!("ethtool -G {device} rx {most}")),
        ));
    }
    findings.extend(big_tcp(interface));
    findings
}

/// It is an offer, and no fault: programs that read a packet's length from its header, such as older captures, lose it.
fn big_tcp(interface: &Interface) -> Option<Finding> {
    let nic = &interface.nic;
    let (present, largest) = nic.packet_limits.filter(|_| nic.speed >= Some(FAST_ENOUGH_FOR_BIG_TCP))?;
    let (device, size) = (quoted(&interface.name), largest.min(BIG_TCP_PACKET).0);
    let found = match present {
        _ if present > USUAL_PACKET && nic.ipv4_packet_limit > Some(USUAL_PACKET) => {
            format!("on, with packets of up to {} bytes", present.0)
        }
        _ if present > USUAL_PACKET => format!(
            "on for IPv6 alone; for IPv4, from Linux 6.3: \
             `ip link set {device} gso_ipv4_max_size {size} gro_ipv4_max_size {size}`"
        ),
        _ if largest <= USUAL_PACKET => "this driver does not have it".to_owned(),
        _ => format!(
            "off; fewer, larger packets cost less CPU: `ip link set {device} gso_max_size {size} gro_max_size {size}`, \
             and from Linux 6.3 the same with gso_ipv4_max_size and gro_ipv4_max_size for IPv4"
        ),
    };
    Some(finding(format!("{} BIG TCP", interface.name), found, None))
}

fn placement(interface: &Interface, cores: &[usize], settings: &impl Settings) -> [Finding; 2] {
    let (numa, irq) = (format!("{} NUMA node", interface.name), format!("{} IRQs", interface.name));
    let near = interface
        .node
        .and_then(|node| settings.read(&format!("/sys/devices/system/node/node{node}/cpulist")));
    let numa = match interface.node.zip(near.as_deref()) {
        Some((node, list)) if !core_list(list).iter().any(|core| cores.contains(core)) => finding(
            numa,
            format!("{node}, but this process may use none of its cores"),
            Some(format!("taskset -c {list} ringperf ...")),
        ),
        Some((node, list)) => finding(numa, format!("{node}, with cores {list}"), None),
        None => unknown(numa, "the device has none, or the host has only one"),
    };
    let numbers: Vec<u32> = interface.interrupts.iter().map(|interrupt| interrupt.number).collect();
    let wanted = near.as_deref().map_or(cores.to_vec(), core_list);
    let mut used: Vec<usize> =
        interface.interrupts.iter().flat_map(|interrupt| interrupt.cores.clone()).collect();
    used.sort_unstable();
    used.dedup();
    let problem = match used[..] {
        [] => return [numa, unknown(irq, "the device has no interrupts of its own")],
        _ if near.is_some() && used.iter().any(|core| !wanted.contains(core)) => {
            Some("some are handled on another NUMA node")
        }
        [_] if numbers.len() > 2 && wanted.len() > 1 => Some("all are handled on one core"),
        _ => None,
    };
    let spread: Vec<String> =
        numbers.iter().zip(wanted.iter().cycle()).map(|(number, core)| format!("{number}:{core}")).collect();
    let fix = format!(
        "for pair in {}; do echo ${{pair#*:}} > /proc/irq/${{pair%:*}}/smp_affinity_list; done  # stop irqbalance first",
        spread.join(" ")
    );
    [
        numa,
        finding(
            irq,
            problem.map_or(format!("{} on {} core(s)", numbers.len(), used.len()), str::to_owned),
            problem.map(|_| fix),
        ),
    ]
}

fn buffer_limit(name: &str, settings: &impl Settings) -> Finding {
    let subject = name.rsplit('.').next().unwrap_or(name);
    let Some(value) = settings.read(&format!("/proc/sys/{}", name.replace('.', "/"))) else {
        return unknown(
            subject,
            "not readable here; on macOS and the BSDs, the cap is sysctl kern.ipc.maxsockbuf",
        );
    };
    let mut numbers: Vec<u64> = value.split_whitespace().filter_map(|number| number.parse().ok()).collect();
    let most = numbers.pop().unwrap_or(0);
    let raised: Vec<String> = numbers.iter().chain([&SOCKET_BUFFER]).map(u64::to_string).collect();
    let time = most as f64 * 8.0 / TEN_GIGABITS as f64 * 1e3;
    finding(
        subject,
        format!("{most} bytes of socket buffer hold {time:.1} ms of 10 Gbit/s"),
        (most < SOCKET_BUFFER).then(|| format!("sysctl -w {name}='{}'", raised.join(" "))),
    )
}

pub fn system(
    cores: &[usize],
    quota: Option<f64>,
    uring: Result<(), String>,
    settings: &impl Settings,
) -> Vec<Finding> {
    let limits = ["net.core.rmem_max", "net.core.wmem_max", "net.ipv4.tcp_rmem", "net.ipv4.tcp_wmem"];
    let mut findings: Vec<Finding> = limits.into_iter().map(|name| buffer_limit(name, settings)).collect();
    findings.extend(quota.filter(|&quota| quota < cores.len() as f64).map(|quota| {
        let fix = "docker update --cpus N CONTAINER  # or raise the pod's CPU limit, or the unit's CPUQuota";
        let found = format!("{quota:.2} core(s); a stream at full speed takes one");
        finding("CPU quota", found, (quota < 1.0).then(|| fix.to_owned()))
    }));
    let governors = cores.iter().filter_map(|core| {
        settings.read(&format!("/sys/devices/system/cpu/cpu{core}/cpufreq/scaling_governor"))
    });
    findings.push(match governors.max_by_key(|governor| governor != "performance") {
        Some(governor) => {
            let fix = (governor != "performance").then(|| {
                "echo performance | tee /sys/devices/system/cpu/cpu*/cpufreq/scaling_governor".to_owned()
            });
            finding("CPU governor", governor, fix)
        }
        None => unknown("CPU governor", "there is none to read, as in a virtual machine"),
    });
    let clocks = "/sys/devices/system/clocksource/clocksource0";
    let has_tsc = settings
        .read(&format!("{clocks}/available_clocksource"))
        .is_some_and(|all| all.split(' ').any(|name| name == "tsc"));
    findings.push(match settings.read(&format!("{clocks}/current_clocksource")) {
        Some(source) if source == "tsc" || source == "arch_sys_counter" => {
            finding("clock source", source, None)
        }
        Some(source) => {
            let fix = if has_tsc {
                format!("echo tsc > {clocks}/current_clocksource")
            } else {
                "dmesg | grep -i tsc  # tells why the kernel gave it up".to_owned()
            };
            finding("clock source", format!("{source}; pacing reads the slower system clock"), Some(fix))
        }
        None => unknown("clock source", "the system clock is used"),
    });
    findings.push(match (uring, settings.read("/proc/sys/kernel/io_uring_disabled").as_deref()) {
        (Ok(()), _) => finding("io_uring", "works", None),
        (Err(why), Some("1" | "2")) => {
            finding("io_uring", why, Some("sysctl -w kernel.io_uring_disabled=0".to_owned()))
        }
        (Err(why), Some(_)) => finding(
            "io_uring",
            why,
            Some(
                "ringperf --backend mmsg ...  # as fast; or allow io_uring in the seccomp profile".to_owned(),
            ),
        ),
        (Err(why), None) => unknown("io_uring", &why),
    });
    findings
}

#[cfg(test)]
mod tests {
    use ringperf_engine::host::Interrupt;

    use super::*;

    impl Settings for Vec<(&str, &str)> {
        fn read(&self, path: &str) -> Option<String> {
            self.iter().find(|(end, _)| path.ends_with(end)).map(|(_, text)| (*text).to_owned())
        }
    }

    fn fixes(findings: &[Finding]) -> Vec<&str> {
        findings.iter().filter_map(|finding| finding.fix.as_deref()).collect()
    }

    #[test]
    fn each_poor_setting_gets_its_command() {
        let host = vec![
            ("rmem_max", "212992"),
            ("wmem_max", "67108864"),
            ("tcp_rmem", "4096\t131072\t6291456"),
            ("cpu1/cpufreq/scaling_governor", "powersave"),
            ("scaling_governor", "performance"),
            ("current_clocksource", "hpet"),
            ("available_clocksource", "tsc hpet"),
            ("io_uring_disabled", "2"),
        ];
        let findings = system(&[0, 1], Some(0.25), Err("refused".into()), &host);
        let starts = [
            "sysctl -w net.core.rmem_max='67108864'",
            "sysctl -w net.ipv4.tcp_rmem='4096 131072 67108864'",
            "docker update",
            "echo performance",
            "echo tsc",
            "sysctl -w kernel.io",
        ];
        assert_eq!(fixes(&findings).len(), starts.len());
        assert!(
            fixes(&findings).iter().zip(starts).all(|(fix, start)| fix.starts_with(start)),
            "{:?}",
            fixes(&findings)
        );
    }

    fn card(name: &str, node: usize) -> Interface {
        let mut card = ringperf_engine::host::interfaces(Some("127.0.0.1")).unwrap().remove(0);
        (card.name, card.node, card.nic) = (name.to_owned(), Some(node), Default::default());
        (card.nic.mtu, card.nic.speed) = (Some(ByteCount(1500)), Some(BitRate(10 * TEN_GIGABITS)));
        card
    }

    #[test]
    fn a_fast_card_that_could_have_big_tcp_is_told() {
        let found = |present: u64, largest: u64, gigabits: u64| {
            let mut card = card("eth0", 0);
            card.nic.packet_limits = Some((ByteCount(present), ByteCount(largest)));
            card.nic.speed = Some(BitRate(gigabits * 1_000_000_000));
            big_tcp(&card).map_or(String::new(), |finding| finding.found)
        };
        assert!(
            found(65_536, 524_280, 100)
                .contains("`ip link set eth0 gso_max_size 185000 gro_max_size 185000`")
        );
        assert!(found(65_536, 131_072, 100).contains("gso_max_size 131072"));
        assert!(found(196_608, 524_280, 100).starts_with("on for IPv6 alone"));
        assert!(found(65_536, 65_536, 100).contains("does not have"));
        assert_eq!(found(65_536, 524_280, 1), "");
    }

    #[test]
    fn a_bonds_cards_are_checked_and_its_mtu_is_no_fault() {
        let mut bond = card("bond0", 1);
        bond.lower = vec![card("eth0", 1), card("eth1", 1)];
        bond.lower[0].interrupts = (70..73).map(|number| Interrupt::new(number, vec![0])).collect();
        bond.lower[1].nic.receive_ring = Some((256, 4096));
        let host = vec![("node1/cpulist", "4-5")];
        let findings = interface(&bond, &[0, 4], &host);
        assert_eq!(fixes(&findings).len(), 2);
        assert!(fixes(&findings)[0].starts_with("for pair in 70:4 71:5 72:4;"));
        assert_eq!(fixes(&findings)[1], "ethtool -G eth1 rx 4096");
        assert_eq!(fixes(&interface(&card("eth0", 1), &[0, 1], &host)), ["taskset -c 4-5 ringperf ..."]);
    }
}
