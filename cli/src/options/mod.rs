//! From flags to a plan: two dialects make one kind of invocation.

mod classic;
mod classic_shapes;
mod classic_sockets;
mod classic_streams;
mod classic_values;
mod frame_sizes;
mod invocation;
mod iperf3;
mod shared;
mod traffic;

use std::ffi::OsString;

use ringperf_engine::{BackendKind, host};

use crate::failure::Failure;
use crate::flags::{self, Args, Side};
use crate::program::Program;
use crate::report::{Generation, json};
use crate::{Dialect, sys};

pub use frame_sizes::FrameSizes;
pub use invocation::{ClientOptions, Invocation, ServerOptions, Setting};

pub fn read(program: Program, arguments: &[OsString]) -> Result<Invocation, Failure> {
    interpret(Args::parse(program, arguments, &|name| std::env::var_os(name))?)
}

pub fn interpret(mut args: Args) -> Result<Invocation, Failure> {
    let (program, generation) = (args.program, classic::generation(&args)?);
    if args.has("help") || args.has("version") {
        let text = if args.has("help") {
            flags::command(program).render_help().to_string()
        } else {
            version(program, generation)
        };
        let fails = generation.help_fails && (program.is_drop_in() || !args.has("help"));
        return Ok(if fails { Invocation::Complain(text) } else { Invocation::Print(text) });
    }
    args.respell(generation.case_sets_base);
    let asked_for_client = args.is_on_command_line("client") || args.has("loopback");
    let side = if args.is_on_command_line("server") || (args.has("server") && !asked_for_client) {
        Side::Server
    } else if args.has("client") || args.has("loopback") {
        Side::Client
    } else {
        return Ok(Invocation::NoRole(args.first_operand()));
    };
    args.keep_side(side)?;
    let mut invocation = match program.dialect {
        Dialect::Classic => classic::interpret(&args, side),
        Dialect::Iperf3 => iperf3::interpret(&args, side),
    }?;
    match &mut invocation {
        Invocation::Client(client) => {
            traffic::live(&args, client)?;
            traffic::follow_receiver(client);
            client.setting.warnings = args.take_warnings();
        }
        Invocation::Server(server) => server.setting.warnings = args.take_warnings(),
        _ => {}
    }
    Ok(invocation)
}

fn version(program: Program, generation: &Generation) -> String {
    let dialect = program.dialect;
    if program.stands_in_for(Dialect::Iperf3) {
        let features = sys::IPERF3_FEATURES.iter().chain(cfg!(feature = "auth").then_some(&"authentication"));
        let features = features.copied().collect::<Vec<_>>().join(", ");
        return format!("{}\n{}\nOptional features available: {features}\n", json::VERSION, host::system());
    }
    if program.is_drop_in() || !generation.is_own() {
        return format!("{}\n", generation.version);
    }
    let threads = if cfg!(windows) { "win32 threads" } else { "pthreads" };
    let compatible = if dialect == Dialect::Classic { "iperf 1.7 and 2" } else { "iperf 3.21" };
    let usable =
        BackendKind::ALL.iter().chain([&BackendKind::Xdp]).filter(|&&kind| host::check_backend(kind).is_ok());
    let backends: Vec<_> = usable.map(|kind| kind.name()).collect();
    format!(
        "{} version {} (compatible with {compatible}) {threads}, one for each stream\nbackends: {}; clock: {}; authentication: {}\n",
        dialect.program(),
        env!("CARGO_PKG_VERSION"),
        backends.join(", "),
        host::clock(),
        if cfg!(feature = "auth") { "yes" } else { "no" },
    )
}

#[cfg(test)]
mod tests;
