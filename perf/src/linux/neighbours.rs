//! Busy processes, and CPU quotas, that a client has to live with.

use ringperf_testbed::{Cgroup, Host, Process};

use super::commands::CommandLine;
use super::works::Neighbours;

const BUSY_FOR_EACH_CORE: usize = 4;

/// They last for as long as this lives.
pub struct Neighbourhood {
    _busy: Vec<Process>,
    quota: Option<Cgroup>,
}

impl Neighbourhood {
    pub fn start(neighbours: Neighbours) -> Self {
        let quota: Option<Cgroup> = match neighbours {
            Neighbours::None => return Self { _busy: Vec::new(), quota: None },
            Neighbours::Busy => None,
            Neighbours::BusyBesideQuota => Some(Cgroup::with_quota(25)),
            Neighbours::BusyWithinQuota => Some(Cgroup::with_quota(100)),
        };
        let start_one = |_| match quota.as_ref().filter(|_| neighbours == Neighbours::BusyWithinQuota) {
            Some(group) => group.start("sha256sum", "/dev/zero"),
            None => Host::LOCAL.start("sha256sum", "/dev/zero"),
        };
        let count: usize = BUSY_FOR_EACH_CORE * ringperf_engine::host::cores().len();
        Self { _busy: (0..count).map(start_one).collect(), quota }
    }

    /// Starts a client under the quota, if there is one.
    pub fn start_under_quota(&self, host: &Host, (program, arguments): &CommandLine) -> Option<Process> {
        let command: String = format!("-n -t {} {} {arguments}", host.id(), program.display());
        self.quota.as_ref().map(|group| group.start("nsenter", &command))
    }
}
