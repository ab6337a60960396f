//! The choice of cores, on hosts that the tests write as sysfs trees.

use std::fmt::Display;
use std::ops::Range;

use super::*;
use crate::sys::topology::rank;

struct Tree {
    root: tempfile::TempDir,
    allowed: Vec<usize>,
}

impl Tree {
    /// Numbered as x86 does: every core's first thread, and then every core's second.
    fn new(nodes: usize, cores_a_node: usize, threads: usize) -> Self {
        let physical = nodes * cores_a_node;
        let tree = Self { root: tempfile::tempdir().unwrap(), allowed: (0..physical * threads).collect() };
        for &id in &tree.allowed {
            let siblings: Vec<String> =
                (0..threads).map(|n| (id % physical + n * physical).to_string()).collect();
            tree.set_core(id, "topology/thread_siblings_list", siblings.join(","));
            tree.set_core(id, &format!("node{}", id % physical / cores_a_node), "");
        }
        tree
    }

    fn write(&self, path: &str, text: impl Display) {
        let path = self.root.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, format!("{text}\n")).unwrap();
    }

    fn set_core(&self, id: usize, file: &str, text: impl Display) {
        self.write(&format!("sys/devices/system/cpu/cpu{id}/{file}"), text);
    }

    fn set_interface(&self, name: &str, file: &str, text: impl Display) {
        self.write(&format!("sys/class/net/{name}/{file}"), text);
    }

    /// A card whose interrupts, numbered from `first`, are on these cores. `child` is its device below the PCI one.
    fn add_card(&self, name: &str, child: &str, node: i32, first: usize, interrupted: Range<usize>) {
        let pci = format!("sys/devices/pci0000:00/{name}");
        self.write(&format!("{pci}/numa_node"), node);
        self.write(&format!("{pci}/{child}/uevent"), "");
        for (number, core) in (first..).zip(interrupted) {
            self.write(&format!("{pci}/msi_irqs/{number}"), "msix");
            self.write(&format!("sys/kernel/irq/{number}/actions"), format!("{name}-TxRx-{core}"));
            self.write(&format!("proc/irq/{number}/effective_affinity_list"), core);
            self.write(&format!("proc/irq/{number}/smp_affinity_list"), "0-255");
        }
        self.stack(name, &[]);
        let link = self.root.path().join(format!("sys/class/net/{name}/device"));
        std::os::unix::fs::symlink(format!("../../../../{pci}/{child}"), link).unwrap();
    }

    fn stack(&self, name: &str, lower: &[&str]) {
        self.set_interface(name, "operstate", "up");
        lower.iter().for_each(|lower| self.set_interface(name, &format!("lower_{lower}"), ""));
    }

    fn ranked(&self, interface: &str, from_top: bool) -> Vec<usize> {
        let root = self.root.path();
        rank(&cores(root, &self.allowed), &cards(root, interface, None), from_top)
    }

    fn card_names(&self, interface: &str, index: Option<u32>) -> Vec<String> {
        cards(self.root.path(), interface, index).into_iter().map(|card| card.name).collect()
    }
}

fn list<const N: usize>(ranges: [Range<usize>; N]) -> Vec<usize> {
    ranges.into_iter().flatten().collect()
}

#[test]
fn streams_go_to_whole_cores_on_the_cards_node_and_off_its_interrupts() {
    let tree = Tree::new(2, 32, 2);
    tree.add_card("eth0", ".", 1, 100, 32..40);
    assert_eq!(tree.ranked("eth0", false), list([40..64, 32..40, 0..32, 104..128, 96..104, 64..96]));
    assert_eq!(tree.ranked("eth0", true)[..2], [63, 62]);
    assert_eq!(tree.ranked("eth0:1", false)[0], 40);
    assert_eq!(tree.ranked("lo", false), tree.allowed);
}

#[test]
fn a_node_whose_cores_all_take_interrupts_still_comes_first() {
    let tree = Tree::new(4, 32, 2);
    tree.add_card("eth0", ".", 2, 100, 64..96);
    assert_eq!(tree.ranked("eth0", false)[..33], list([64..96, 0..1]));
    // Interrupts on a sibling cost a core less than its own do.
    tree.add_card("eth1", ".", 3, 200, 224..228);
    tree.write("proc/irq/200/effective_affinity_list", 100);
    assert_eq!(tree.ranked("eth1", false)[..32], list([96..97, 101..128, 97..100, 100..101]));
}

#[test]
fn the_card_is_found_below_a_bridge_a_vlan_and_a_bond() {
    let tree = Tree::new(4, 16, 1);
    tree.add_card("eth0", ".", 1, 100, 16..20);
    tree.add_card("eth1", ".", 3, 200, 48..62);
    tree.stack("veth0", &[]);
    tree.stack("bond0", &["eth0", "eth1"]);
    tree.stack("bond0.7", &["bond0"]);
    tree.stack("bond0.8", &["bond0"]);
    tree.stack("br0", &["veth0", "bond0.7", "bond0.8"]);
    assert_eq!(tree.card_names("br0", None), ["eth0", "eth1"]);
    assert_eq!(tree.ranked("br0", false)[..32], list([20..32, 62..64, 16..20, 48..62]));

    tree.set_interface("bond0", "bonding/mode", "active-backup 1");
    tree.set_interface("bond0", "bonding/active_slave", "eth1");
    assert_eq!(tree.ranked("br0", false)[..17], list([62..64, 48..62, 0..1]));

    tree.set_interface("bond0", "bonding/mode", "balance-alb 6");
    tree.set_interface("eth1", "operstate", "down");
    assert_eq!(tree.card_names("br0", None), ["eth0"]);
}

#[test]
fn virtio_has_the_node_and_the_queues_of_its_pci_device() {
    let tree = Tree::new(2, 32, 1);
    tree.add_card("eth0", "virtio1", 1, 100, 32..36);
    tree.write("sys/kernel/irq/100/actions", "virtio1-config");
    tree.write("sys/kernel/irq/103/actions", "");
    assert_eq!(tree.ranked("eth0", false)[..32], list([32..33, 35..64, 33..35]));
}

#[test]
fn a_card_without_a_node_or_msi_still_has_its_interrupt_avoided() {
    let tree = Tree::new(1, 64, 1);
    tree.add_card("eth0", ".", -1, 0, 0..0);
    tree.write("sys/devices/pci0000:00/eth0/irq", 11);
    tree.write("proc/irq/11/smp_affinity_list", "0-1,3");
    assert_eq!(tree.ranked("eth0", false), list([2..3, 4..64, 0..2, 3..4]));
}

#[test]
fn performance_cores_come_first_even_with_interrupts() {
    let host = |describe: &dyn Fn(&Tree, usize)| {
        let tree = Tree::new(1, 64, 1);
        tree.add_card("eth0", ".", 0, 100, 48..50);
        (0..64).for_each(|id| describe(&tree, id));
        tree.ranked("eth0", false)
    };
    let intel = host(&|tree, _| tree.write("sys/devices/cpu_atom/cpus", "0-47"));
    let arm = host(&|tree, id| tree.set_core(id, "cpu_capacity", if id < 48 { 446 } else { 960 + id }));
    let amd = host(&|tree, id| {
        tree.set_core(id, "cpu_capacity", 1024);
        tree.set_core(id, "cpufreq/cpuinfo_max_freq", if id < 48 { 3_300_000 } else { 5_100_000 });
    });
    assert_eq!([intel, arm, amd], [(); 3].map(|()| list([50..64, 48..50, 0..48])));
}

#[test]
fn a_second_thread_is_a_whole_core_where_the_first_is_not_allowed() {
    let mut tree = Tree::new(2, 32, 2);
    tree.add_card("eth0", ".", 1, 0, 0..0);
    tree.allowed = vec![0, 1, 64, 100, 101];
    assert_eq!(tree.ranked("eth0", false), [100, 101, 0, 1, 64]);
}

#[test]
fn another_namespaces_interface_and_a_loop_have_no_card() {
    let tree = Tree::new(1, 1, 1);
    tree.add_card("eth0", ".", 0, 100, 0..1);
    tree.set_interface("eth0", "ifindex", 2);
    tree.stack("loop", &["loop"]);
    let found = [("eth0", Some(2)), ("eth0", Some(9)), ("loop", None)];
    assert_eq!(found.map(|(name, index)| tree.card_names(name, index).len()), [1, 0, 0]);
}

#[test]
fn the_card_of_azures_interface_is_the_function_below_it() {
    let tree = Tree::new(1, 4, 1);
    tree.add_card("eth0", "vmbus", 0, 0, 0..0);
    tree.add_card("enP1s1", ".", 0, 30, 0..2);
    tree.stack("eth0", &["enP1s1"]);
    assert_eq!(tree.card_names("eth0", None), ["enP1s1"]);
}
