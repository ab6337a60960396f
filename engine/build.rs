//! Sets `cfg(fast_path)`: Linux, unless the `portable` feature leaves its data path out. `cfg(uring)` is set
//! with it wherever Cargo.toml has the io-uring crate, and `cfg(xdp)` wherever it has those of the feature `xdp`.

use std::env;

const URING_ARCHITECTURES: [&str; 5] = ["x86_64", "aarch64", "riscv64", "loongarch64", "powerpc64"];
const XDP_ARCHITECTURES: [&str; 7] =
    ["x86_64", "aarch64", "arm", "riscv64", "loongarch64", "powerpc64", "s390x"];

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(fast_path, uring, xdp)");
    let linux: bool = env::var("CARGO_CFG_TARGET_OS").is_ok_and(|os| os == "linux");
    if linux && env::var_os("CARGO_FEATURE_PORTABLE").is_none() {
        println!("cargo::rustc-cfg=fast_path");
        let architecture: String = env::var("CARGO_CFG_TARGET_ARCH").unwrap_or_default();
        if URING_ARCHITECTURES.contains(&architecture.as_str())
            || env::var_os("CARGO_CFG_IO_URING_SKIP_ARCH_CHECK").is_some()
        {
            println!("cargo::rustc-cfg=uring");
        }
        if XDP_ARCHITECTURES.contains(&architecture.as_str()) && env::var_os("CARGO_FEATURE_XDP").is_some() {
            println!("cargo::rustc-cfg=xdp");
        }
    }
}
