# Shared by the scripts that build static binaries. They link musl, because a static glibc loads the host's own
# NSS modules to look a name up. Zig brings musl for every architecture: pip install cargo-zigbuild ziglang.

# Usage: musl_target ARCHITECTURE. The names are those of container images.
musl_target() {
    case $1 in
    amd64) echo x86_64-unknown-linux-musl ;;
    arm64) echo aarch64-unknown-linux-musl ;;
    arm) echo armv7-unknown-linux-musleabihf ;;
    *)
        echo "unknown architecture '$1'; give amd64, arm64 or arm" >&2
        return 2
        ;;
    esac
}

# Usage: static_cargo TARGET [ARGUMENTS OF cargo rustc]. The standard library comes from `rustup target add TARGET`,
# or else is built from Debian's rustc-web, cargo-web and rust-web-src.
static_cargo() (
    local -r target=$1
    local -a flags=(--locked --target "$target" --target-dir target/musl) link=()
    shift
    if ! command -v cargo-zigbuild >/dev/null; then
        echo "cargo-zigbuild is missing; run: pip install cargo-zigbuild ziglang" >&2
        exit 1
    fi
    if [[ ! -d $(rustc --print target-libdir --target "$target") ]]; then
        if [[ ! -d /usr/lib/rustlib/src ]]; then
            echo "there is no standard library for $target; run: rustup target add $target" >&2
            exit 1
        fi
        export PATH=/usr/bin:$PATH CARGO=/usr/bin/cargo RUSTC=/usr/bin/rustc RUSTC_BOOTSTRAP=1
        flags+=(-Zbuild-std)
        # Such a library has no start-up objects of its own, so Zig's are linked.
        link=(-- -C link-self-contained=no)
    fi
    # The kernel's io_uring structures have fixed-width fields, and the same layout on 32-bit ARM.
    [[ $target != armv7-* ]] || export RUSTFLAGS="${RUSTFLAGS:-} --cfg io_uring_skip_arch_check"
    export CARGO_PROFILE_DEV_OPT_LEVEL=0 CARGO_PROFILE_DEV_DEBUG=false
    cargo-zigbuild rustc "${flags[@]}" "$@" "${link[@]}"
)
