//! A system that runs short, refuses io_uring, or steps its clock.

mod memory;

use std::io;
use std::os::unix::process::CommandExt;

use crate::support::*;

/// Starts ringperf after `prepare` has run in the child.
fn start_after(arguments: &str, prepare: impl FnMut() -> io::Result<()> + Send + Sync + 'static) -> Process {
    let mut command = Host::LOCAL.command(RINGPERF);
    // SAFETY: each `prepare` below makes only system calls.
    unsafe { command.args(arguments.split_whitespace()).pre_exec(prepare) };
    Process::start(command)
}

fn done(result: libc::c_int) -> io::Result<()> {
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

fn limit(resource: impl TryInto<i32>, most: libc::rlim_t) -> io::Result<()> {
    let resource: i32 = resource.try_into().unwrap_or_default();
    // SAFETY: the limit outlives the call.
    done(unsafe { libc::setrlimit(resource as _, &libc::rlimit { rlim_cur: most, rlim_max: most }) })
}

/// A seccomp filter that fails one system call.
#[cfg(not(feature = "portable"))]
fn refuse(call: libc::c_long, errno: i32) -> io::Result<()> {
    let step = |code: u32, jf: u8, k: u32| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut steps = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, call as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ERRNO | errno as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog { len: 4, filter: steps.as_mut_ptr() };
    // SAFETY: the program outlives the calls, and the kernel copies it.
    unsafe {
        done(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0))?;
        done(libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program))
    }
}

#[test]
#[cfg(not(feature = "portable"))]
fn a_refused_io_uring_falls_back_and_says_so() {
    let refused = |flags: &str| start_after(flags, || refuse(libc::SYS_io_uring_setup, libc::EPERM)).finish();
    let result = json(refused("--loopback -J -R -n 14700").succeeded());
    assert_eq!(at(&result, "ringperf.backend"), "mmsg");
    assert_eq!(count(&result, "end.sum_received.bytes"), 14_700);
    assert!(at(&result, "ringperf.fallbacks").to_string().contains("uring"), "{result}");
    refused("--loopback -u -b 10M -n 14700").succeeded();
    refused("--loopback --backend uring").exited(1).complained("seccomp");
}

#[test]
fn a_server_short_of_descriptors_refuses_that_test_and_goes_on() {
    for backend in backends() {
        let server = Server::launch(|own| {
            start_after(&format!("{own} --any --backend {backend}"), || limit(libc::RLIMIT_NOFILE, 40))
        });
        for program in BOTH {
            server.client(program, "-P 60 -t 1 -b 100K").exited(1);
            eventually("the server goes on", || server.client(program, "-n 1M").code == Some(0));
        }
    }
}

#[test]
#[ignore = "needs root, to count threads under a user of their own"]
fn a_server_that_cannot_start_threads_refuses_that_test_and_goes_on() {
    let few_threads = || {
        // SAFETY: these calls take plain numbers. Root, and its capabilities 21 and 24, would be exempt.
        unsafe {
            [21, 24]
                .into_iter()
                .try_for_each(|capability| done(libc::prctl(libc::PR_CAPBSET_DROP, capability, 0, 0, 0)))?;
            done(libc::setresuid(61_234, 0, 0))?;
        }
        limit(libc::RLIMIT_NPROC, 20)
    };
    for backend in backends() {
        let server = Server::launch(|own| start_after(&format!("{own} --backend {backend}"), few_threads));
        for program in BOTH {
            server.client(program, "-P 40 -t 2 -b 100K").exited(1);
            eventually("the server goes on", || server.client(program, "-n 1M").code == Some(0));
        }
        server.process.await_text("thread");
    }
}

#[test]
#[ignore = "needs network namespaces"]
fn loopback_takes_a_port_that_is_free_for_udp_too() {
    // Each redirection keeps one of the 800 ports.
    let script = format!(
        "echo 40000 40799 > /proc/sys/net/ipv4/ip_local_port_range
         for _ in {{1..300}}; do exec {{held}}<>/dev/udp/127.0.0.1/9; done
         for _ in {{1..12}}; do {RINGPERF3} --loopback -u -l 1000 -n 1000; done"
    );
    let host = Host::isolated();
    let mut command = host.command("bash");
    command.args(["-ec", &script]);
    assert_eq!(Process::start(command).finish().succeeded().stdout.matches("receiver").count(), 12);
}

#[test]
fn without_locked_memory_a_test_still_runs() {
    for transport in ["", "-u -b 10M"] {
        let client = start_after(&format!("--loopback -J -n 147000 {transport}"), || {
            // Root would be exempt.
            // SAFETY: this request takes a plain number.
            unsafe {
                libc::prctl(libc::PR_CAPBSET_DROP, 14 /* CAP_IPC_LOCK */, 0, 0, 0)
            };
            limit(libc::RLIMIT_MEMLOCK, 0)
        });
        assert_eq!(count(&json(client.finish().succeeded()), "end.sum_received.bytes"), 147_000);
    }
}

#[test]
#[ignore = "needs faketime"]
fn a_step_of_the_wall_clock_changes_no_figure() {
    let library = Host::LOCAL.shell("ls /usr/lib/*/faketime/libfaketimeMT.so.1");
    for backend in backends() {
        for (step, transport) in [("+1h", "-u"), ("-1h", "-u"), ("-1h", "")] {
            undisturbed(|| {
                let scratch = Scratch::new();
                let mut command = Host::LOCAL.command(RINGPERF);
                command
                    .env("LD_PRELOAD", library.trim())
                    .env("FAKETIME_TIMESTAMP_FILE", scratch.write("time", "+0"));
                command.envs([("FAKETIME_NO_CACHE", "1"), ("FAKETIME_DONT_FAKE_MONOTONIC", "1")]);
                command.args(
                format!(
                    "--loopback --json-stream -b 800K -l 1000 -t 2 -i 0.25 --backend {backend} {transport}"
                )
                .split_whitespace(),
            );
                let client = Process::start(command);
                client.await_text("\"interval\"");
                std::fs::rename(scratch.write("next", step), scratch.path("time")).unwrap();
                let events = documents(&client.finish().succeeded());
                let end = &events.last().unwrap()["data"];
                assert_timing!(events.len() == 10, "{events:?}");
                assert_timing!(
                    (number(end, "sum_received.bits_per_second") / 800e3 - 1.0).abs() < 0.1,
                    "{step} on {backend}: {end}"
                );
                assert_timing!(
                    transport.is_empty() || number(end, "sum_received.jitter_ms") < 100.0,
                    "{end}"
                );
            });
        }
    }
}
