//! A control group with a CPU quota, in whichever cgroup version has the controller. It takes root.

use std::path::Path;
use std::process::Command;

use crate::{Host, Process};

pub struct Cgroup {
    folder: String,
}

impl Cgroup {
    /// A group that may use this share of one core. One at a time.
    pub fn with_quota(percent: u32) -> Self {
        let (name, micros): (String, u32) = (format!("ringperf-test-{}", std::process::id()), percent * 1000);
        let (folder, limit): (String, String) = if Path::new("/sys/fs/cgroup/cpu/cpu.cfs_quota_us").exists() {
            (format!("/sys/fs/cgroup/cpu/{name}"), format!("echo {micros} > cpu.cfs_quota_us"))
        } else {
            (
                format!("/sys/fs/cgroup/{name}"),
                format!("echo +cpu > ../cgroup.subtree_control; echo {micros} > cpu.max"),
            )
        };
        let group = Self { folder };
        Host::LOCAL.shell(&format!("mkdir {0}; cd {0}; {limit}", group.folder));
        group
    }

    /// `arguments` are split at white space.
    pub fn start(&self, program: &str, arguments: &str) -> Process {
        let mut command: Command = Host::LOCAL.command("sh");
        command.args(["-ec", r#"echo $$ > "$0/cgroup.procs"; exec "$@""#, &self.folder, program]);
        command.args(arguments.split_whitespace());
        Process::start(command)
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        // It may never have been made.
        let _ = std::fs::remove_dir(&self.folder);
    }
}
