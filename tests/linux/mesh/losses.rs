//! A large mesh whose hosts do not start.

use super::*;

/// Of 4,096 hosts, with little memory. `launcher` is a script that gets a host's number and the command.
fn largest_mesh(launcher: &str) -> Output {
    let scratch = Scratch::new();
    let lines: Vec<String> =
        (1..=4096).map(|host| format!("{host} 127.0.{}.{}\n", host / 200, host % 200 + 2)).collect();
    let (hosts, launcher) = (scratch.write("hosts", lines.concat()), scratch.write("launcher", launcher));
    let mut command = Host::LOCAL.command("sh");
    let script = format!(
        "ulimit -v 2000000; exec {RINGPERF} mesh {hosts} --ringperf {RINGPERF} --via 'sh {launcher} {{host}}'"
    );
    // Each of glibc's arenas takes 64 MiB of addresses, and their number follows the cores.
    command.args(["-c", &script]).env("MALLOC_ARENA_MAX", "4");
    Process::start(command).finish()
}

#[test]
fn a_launcher_that_always_fails_is_given_up_at_once() {
    largest_mesh("exit 255").exited(1).complained("none of the first 64 hosts started");
}

#[test]
fn a_mesh_that_has_lost_too_many_hosts_is_refused() {
    let output = largest_mesh(r#"[ "$1" -le 2 ] && shift && exec "$@""#);
    let output = output.exited(1).complained("of 4096 hosts are lost");
    assert!(!output.stderr.contains("host 4096 "), "{output}");
}
