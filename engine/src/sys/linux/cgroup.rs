//! The CPU quota of this process's control group (CFS bandwidth control), in cgroup v1 and v2.

use std::fs::read_to_string;
use std::path::{Component, Path, PathBuf};
use std::sync::OnceLock;
use std::time::Duration;

use crate::sys::types::CpuQuota;

/// The tightest quota of this process's group and its ancestors. It can change while a server runs.
pub(crate) fn cpu_quota() -> Option<CpuQuota> {
    own()?.quota()
}

/// How long quotas have held this process's groups back so far, summed over the cores; `None` without a quota.
/// It reads a few files, so take it before and after a test.
pub(crate) fn throttled_time() -> Option<Duration> {
    own()?.throttled_time()
}

fn own() -> Option<&'static Hierarchy> {
    static OWN: OnceLock<Option<Hierarchy>> = OnceLock::new();
    OWN.get_or_init(|| Hierarchy::find(Path::new("/"))).as_ref()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Version {
    V1,
    V2,
}

/// The folders of a process's group and of those ancestors that it can see.
#[derive(Debug)]
struct Hierarchy {
    version: Version,
    groups: Vec<PathBuf>,
}

fn lists_cpu(controllers: &str) -> bool {
    controllers.split(',').any(|name| name == "cpu")
}

/// `mountinfo` writes these characters of a path in octal.
fn unescape(path: &str) -> String {
    path.replace("\\040", " ").replace("\\011", "\t").replace("\\012", "\n").replace("\\134", "\\")
}

impl Hierarchy {
    fn find(root: &Path) -> Option<Self> {
        let memberships = read_to_string(root.join("proc/self/cgroup")).ok()?;
        let memberships = || memberships.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
        // Where both versions are mounted, a controller that v1 has is missing from v2.
        let (version, group) = match memberships().find(|(controllers, _)| lists_cpu(controllers)) {
            Some((_, group)) => (Version::V1, group),
            None => (Version::V2, memberships().find(|(controllers, _)| controllers.is_empty())?.1),
        };
        let through_mount = |line: &str| {
            let (mount, source) = line.split_once(" - ")?;
            let has_cpu = match source.split(' ').collect::<Vec<&str>>()[..] {
                ["cgroup", _, options] => version == Version::V1 && lists_cpu(options),
                ["cgroup2", ..] => version == Version::V2,
                _ => false,
            };
            let mut paths = mount.split(' ').skip(3).map(unescape);
            // A container's mount often shows only its own part of the tree.
            let below = Path::new(group).strip_prefix(paths.next()?).ok()?;
            let point = root.join(paths.next()?.trim_start_matches('/'));
            let visible = !below.components().any(|part| part == Component::ParentDir);
            (has_cpu && visible).then(|| below.ancestors().map(|group| point.join(group)).collect())
        };
        let mounts = std::fs::read(root.join("proc/self/mountinfo")).ok()?;
        let groups =
            String::from_utf8_lossy(&mounts).lines().filter_map(through_mount).max_by_key(Vec::len)?;
        Some(Self { version, groups })
    }

    /// No limit is written `max` in v2 and `-1` in v1, and neither parses.
    fn quota_of(&self, group: &Path) -> Option<CpuQuota> {
        let read = |name: &str| read_to_string(group.join(name)).ok();
        let text = match self.version {
            Version::V1 => format!("{} {}", read("cpu.cfs_quota_us")?, read("cpu.cfs_period_us")?),
            Version::V2 => read("cpu.max")?,
        };
        let mut times = text.split_whitespace().map(|micros| micros.parse().ok().map(Duration::from_micros));
        Some(CpuQuota { runtime: times.next()??, period: times.next()?.filter(|period| !period.is_zero())? })
    }

    fn quota(&self) -> Option<CpuQuota> {
        let quotas = self.groups.iter().filter_map(|group| self.quota_of(group));
        quotas.min_by(|first, second| first.cores().total_cmp(&second.cores()))
    }

    /// A group counts only what its own quota did, and a looser one that others share can run out first.
    fn throttled_time(&self) -> Option<Duration> {
        let (name, unit): (&str, fn(u64) -> Duration) = match self.version {
            Version::V1 => ("throttled_time ", Duration::from_nanos),
            Version::V2 => ("throttled_usec ", Duration::from_micros),
        };
        let throttled = |group: &PathBuf| {
            self.quota_of(group)?;
            let statistics = read_to_string(group.join("cpu.stat")).ok()?;
            statistics.lines().find_map(|line| line.strip_prefix(name)?.parse().ok()).map(unit)
        };
        self.groups.iter().filter_map(throttled).reduce(Duration::saturating_add)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const V2_MOUNT: &str = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n";

    /// The quota in cores, and the throttled time in milliseconds.
    fn read(membership: &str, mounts: &str, files: &[(&str, &str)]) -> (Option<f64>, Option<u128>) {
        let root = tempfile::tempdir().unwrap();
        let own = [("../../../proc/self/cgroup", membership), ("../../../proc/self/mountinfo", mounts)];
        for (path, text) in files.iter().chain(&own) {
            let path = root.path().join("sys/fs/cgroup").join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        let Some(hierarchy) = Hierarchy::find(root.path()) else { return (None, None) };
        (hierarchy.quota().map(CpuQuota::cores), hierarchy.throttled_time().map(|time| time.as_millis()))
    }

    #[test]
    fn v2_gives_the_tightest_ancestor_and_the_throttling_of_all() {
        let files = [
            ("pods/cpu.max", "20000 10000\n"),
            ("pods/cpu.stat", "usage_usec 9\nnr_throttled 3\nthrottled_usec 2000\n"),
            ("pods/one/cpu.max", "25000 100000\n"),
            ("pods/one/cpu.stat", "throttled_usec 40000\n"),
            ("pods/one/a:b/cpu.max", "max 100000\n"),
            ("pods/one/a:b/cpu.stat", "throttled_usec 0\n"),
            ("pods/two/cpu.max", "1000 100000\n"),
        ];
        assert_eq!(read("0::/pods/one/a:b\n", V2_MOUNT, &files), (Some(0.25), Some(42)));
        assert_eq!(read("0::/other\n", V2_MOUNT, &files), (None, None));
    }

    #[test]
    fn a_container_finds_its_group_at_the_top_of_its_mount() {
        let files = [("cpu.max", "150000 100000\n"), ("cpu.stat", "throttled_usec 7000\n")];
        assert_eq!(read("0::/\n", V2_MOUNT, &files), (Some(1.5), Some(7)));
        let part = "30 23 0:26 /my\\040pod/7 /sys/fs/cgroup ro - cgroup2 cgroup rw\n";
        assert_eq!(read("0::/my pod/7\n", part, &files), (Some(1.5), Some(7)));
        // The mounted group is another's.
        assert_eq!(read("0::/my pod/70\n", part, &files), (None, None));
        assert_eq!(read("0::/../outside\n", V2_MOUNT, &files), (None, None));
    }

    #[test]
    fn v1_is_read_where_it_has_the_controller() {
        let membership = "5:cpuset:/\n4:cpu,cpuacct:/docker/7/job\n0::/\n";
        let mounts = "31 30 0:27 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n\
                      32 30 0:28 / /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n\
                      33 30 0:29 /docker/7 /sys/fs/cgroup/cpu,cpuacct ro master:9 - cgroup cgroup rw,cpu,cpuacct\n";
        let files = [
            ("cpu,cpuacct/cpu.cfs_quota_us", "50000\n"),
            ("cpu,cpuacct/cpu.cfs_period_us", "100000\n"),
            ("cpu,cpuacct/cpu.stat", "nr_periods 4\nnr_throttled 1\nthrottled_time 9000000\n"),
            ("cpu,cpuacct/job/cpu.cfs_quota_us", "-1\n"),
            ("cpu,cpuacct/job/cpu.cfs_period_us", "100000\n"),
        ];
        assert_eq!(read(membership, mounts, &files), (Some(0.5), Some(9)));
    }

    #[test]
    fn what_cannot_be_read_is_no_quota() {
        for text in ["", "max", "5", "5 0", "-5 100", "a b"] {
            assert_eq!(read("0::/\n", V2_MOUNT, &[("cpu.max", text)]), (None, None), "{text}");
        }
        assert_eq!(read("", V2_MOUNT, &[("cpu.max", "1 2")]), (None, None));
        assert_eq!(read("0::/\n", "x - cgroup2\n", &[("cpu.max", "1 2")]), (None, None));
    }
}
