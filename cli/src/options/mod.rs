//! From flags to a plan: two dialects make one kind of invocation.

mod classic;
mod classic_values;
mod frame_sizes;
mod iperf3;
mod shared;
mod traffic;

use std::ffi::OsString;
use std::path::PathBuf;

use ringperf_engine::{BackendKind, ServerPlan, TestPlan, host};

use crate::console::LogFile;
use crate::failure::Failure;
use crate::flags::{self, Args, Side};
use crate::gate::Gate;
use crate::program::Program;
use crate::report::{Generation, Style, json};
use crate::{Dialect, sys};

pub use frame_sizes::FrameSizes;

pub enum Invocation {
    Print(String),
    /// Text for standard error, and a failure: how iperf 2.1 and earlier answer `-h` and `-v`.
    Complain(String),
    /// Neither `-s` nor `-c` was given. It holds the first word that is no flag.
    NoRole(Option<String>),
    Client(Box<ClientOptions>),
    Server(Box<ServerOptions>),
    RemoveService,
}

/// What a client and a server both have besides their plan.
#[derive(Debug)]
pub struct Setting {
    pub program: Program,
    pub style: Style,
    pub log: Option<LogFile>,
    pub timestamps: Option<String>,
    pub pid_file: Option<PathBuf>,
    pub warnings: Vec<String>,
}

#[derive(Debug)]
pub struct ClientOptions {
    pub plan: TestPlan,
    pub setting: Setting,
    /// The port of a built-in server; 0 for any.
    pub loopback: Option<u16>,
    /// `-b` without `-u`: run UDP if the server refuses TCP.
    pub udp_if_refused: bool,
    pub frame_sizes: FrameSizes,
    pub gate: Gate,
}

#[derive(Debug)]
pub struct ServerOptions {
    pub plan: ServerPlan,
    pub setting: Setting,
    pub daemon: bool,
    pub metrics: Option<std::net::SocketAddr>,
}

pub fn read(program: Program, arguments: &[OsString]) -> Result<Invocation, Failure> {
    interpret(Args::parse(program, arguments, &|name| std::env::var_os(name))?)
}

pub fn interpret(mut args: Args) -> Result<Invocation, Failure> {
    let (program, generation) = (args.program, generation(&args)?);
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
            traffic::follow_receiver(client);
            client.setting.warnings = args.take_warnings();
        }
        Invocation::Server(server) => server.setting.warnings = args.take_warnings(),
        _ => {}
    }
    Ok(invocation)
}

fn generation(args: &Args) -> Result<&'static Generation, Failure> {
    Ok(args.get("report-as", Generation::named)?.unwrap_or(&Generation::OWN))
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
    let usable = BackendKind::ALL.iter().filter(|&&kind| host::check_backend(kind).is_ok());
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
