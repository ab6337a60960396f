//! Where the cores and the cards lie, as `/sys` and `/proc/irq` tell it. Each function takes the root of both.

use std::fs;
use std::path::Path;
use std::str::FromStr;

use crate::sys::topology::{Card, Core, Interrupt};

/// Cores of one kind differ by less than this in their top speed.
const EFFICIENCY_BELOW: f64 = 0.8;
/// The kernel's own limit on stacked interfaces.
const MAX_NESTING: usize = 8;
/// Drivers name the interrupts that carry no traffic with these words.
const CONTROL_INTERRUPTS: [&str; 3] = ["config", "async", "misc"];

fn read<T: FromStr>(path: impl AsRef<Path>) -> Option<T> {
    fs::read_to_string(path).ok()?.trim().parse().ok()
}

/// A list such as `0-3,8`.
fn read_list(path: impl AsRef<Path>) -> Vec<usize> {
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(first.parse::<u16>().ok()?..=last.parse().ok()?)
    };
    read::<String>(path).unwrap_or_default().split(',').filter_map(range).flatten().map(usize::from).collect()
}

/// What follows `prefix` in the names of a folder's entries, in order.
fn entries<T: FromStr + Ord>(folder: impl AsRef<Path>, prefix: &str) -> Vec<T> {
    let all = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut found: Vec<T> =
        all.filter_map(|entry| entry.file_name().to_str()?.strip_prefix(prefix)?.parse().ok()).collect();
    found.sort();
    found
}

pub(crate) fn cores(root: &Path, ids: &[usize]) -> Vec<Core> {
    let folder = |id: usize| root.join(format!("sys/devices/system/cpu/cpu{id}"));
    // Intel lists its efficiency cores. Arm gives each core a capacity, and AMD's differ in their top frequency.
    let mut slow = read_list(root.join("sys/devices/cpu_atom/cpus"));
    for measure in ["cpu_capacity", "cpufreq/cpuinfo_max_freq"] {
        if slow.is_empty() {
            let speeds: Vec<(usize, f64)> =
                ids.iter().filter_map(|&id| Some((id, read(folder(id).join(measure))?))).collect();
            let top = speeds.iter().map(|&(_, speed)| speed).fold(0.0, f64::max);
            slow.extend(
                speeds.iter().filter(|(_, speed)| *speed < top * EFFICIENCY_BELOW).map(|&(id, _)| id),
            );
        }
    }
    let describe = |&id: &usize| Core {
        id,
        siblings: read_list(folder(id).join("topology/thread_siblings_list")),
        cache: read_list(folder(id).join("cache/index3/shared_cpu_list")),
        node: entries(folder(id), "node").pop(),
        efficiency: slow.contains(&id),
    };
    ids.iter().map(describe).collect()
}

/// The cards that carry an interface's traffic: its own, or those below a bond, a VLAN or a bridge.
pub(crate) fn cards(root: &Path, interface: &str, index: Option<u32>) -> Vec<Card> {
    // An address's label, `eth0:1`, stands in the place of its interface's name.
    let name = interface.split(':').next().unwrap_or(interface);
    // `/sys` shows the network namespace that mounted it, where the name may be another interface's.
    if index.is_some() && read(root.join("sys/class/net").join(name).join("ifindex")) != index {
        return Vec::new();
    }
    let mut cards = cards_below(root, name, MAX_NESTING);
    cards.sort_by(|first, second| first.name.cmp(&second.name));
    cards.dedup();
    cards
}

fn cards_below(root: &Path, name: &str, depth: usize) -> Vec<Card> {
    let folder = root.join("sys/class/net").join(name);
    if depth == 0 || read::<String>(folder.join("operstate")).is_some_and(|state| state == "down") {
        return Vec::new();
    }
    let mut lower: Vec<String> = entries(&folder, "lower_");
    // Of the modes that name an active port, only this one leaves the others idle.
    if read::<String>(folder.join("bonding/mode")).is_some_and(|mode| mode.starts_with("active-backup")) {
        lower = read(folder.join("bonding/active_slave")).into_iter().collect();
    }
    let below: Vec<Card> = lower.iter().flat_map(|name| cards_below(root, name, depth - 1)).collect();
    if below.is_empty() { card(root, name, &folder).into_iter().collect() } else { below }
}

fn card(root: &Path, name: &str, interface: &Path) -> Option<Card> {
    // A virtio or USB device has its node and its interrupts from the PCI device above it.
    let device = interface.join("device").canonicalize().ok()?;
    let on_bus = device.ancestors().find(|folder| folder.join("numa_node").exists()).unwrap_or(&device);
    let mut numbers: Vec<u32> = entries(on_bus.join("msi_irqs"), "");
    if numbers.is_empty() {
        numbers.extend(read::<u32>(on_bus.join("irq")).filter(|&number| number != 0));
    }
    let interrupt = |number: u32| {
        let handlers: Option<String> = read(root.join(format!("sys/kernel/irq/{number}/actions")));
        let is_idle =
            |names: String| names.is_empty() || CONTROL_INTERRUPTS.iter().any(|word| names.contains(word));
        let lists = ["effective_affinity_list", "smp_affinity_list"].into_iter();
        let mut lists = lists.map(|list| read_list(root.join(format!("proc/irq/{number}/{list}"))));
        let cores = lists.find(|cores| !cores.is_empty())?;
        (!handlers.is_some_and(is_idle)).then_some(Interrupt::new(number, cores))
    };
    Some(Card {
        name: name.to_owned(),
        // Without a node it is -1.
        node: read(on_bus.join("numa_node")),
        interrupts: numbers.into_iter().filter_map(interrupt).collect(),
    })
}

#[cfg(test)]
#[path = "sysfs_tests.rs"]
mod tests;
