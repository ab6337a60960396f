//! Measures ringperf against its peers and against the kernel's ceiling, between two test hosts of its own.

#[cfg(target_os = "linux")]
mod linux;

fn main() -> std::process::ExitCode {
    #[cfg(target_os = "linux")]
    return linux::main();
    #[cfg(not(target_os = "linux"))]
    {
        eprintln!("the test hosts are network namespaces, which need Linux");
        std::process::ExitCode::FAILURE
    }
}
