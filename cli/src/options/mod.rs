//! From flags to a plan: two dialects make one kind of invocation.

mod classic;
mod classic_values;
mod iperf3;
mod shared;

use std::ffi::OsString;
use std::path::PathBuf;

use ringperf_engine::{BackendKind, ServerPlan, TestPlan, host};

use crate::Dialect;
use crate::console::LogFile;
use crate::failure::Failure;
use crate::flags::{self, Args, Side};
use crate::gate::Gate;
use crate::report::Style;

pub enum Invocation {
    Print(String),
    Client(Box<ClientOptions>),
    Server(Box<ServerOptions>),
    RemoveService,
}

/// What a client and a server both have besides their plan.
#[derive(Debug)]
pub struct Setting {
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
    pub gate: Gate,
}

#[derive(Debug)]
pub struct ServerOptions {
    pub plan: ServerPlan,
    pub setting: Setting,
    pub daemon: bool,
}

pub fn read(dialect: Dialect, arguments: &[OsString]) -> Result<Invocation, Failure> {
    interpret(Args::parse(dialect, arguments, &|name| std::env::var_os(name))?)
}

pub fn interpret(mut args: Args) -> Result<Invocation, Failure> {
    let dialect = args.dialect;
    if args.has("help") {
        return Ok(Invocation::Print(flags::command(dialect).render_help().to_string()));
    }
    if args.has("version") {
        return Ok(Invocation::Print(version(dialect)));
    }
    let asked_for_client = args.is_on_command_line("client") || args.has("loopback");
    let side = if args.is_on_command_line("server") || (args.has("server") && !asked_for_client) {
        Side::Server
    } else if args.has("client") || args.has("loopback") {
        Side::Client
    } else {
        let program = dialect.program();
        return Err(Failure::usage(format_args!(
            "give -s to serve, -c HOST to test, or --loopback to try this host; see {program} --help"
        )));
    };
    args.keep_side(side)?;
    let mut invocation = match dialect {
        Dialect::Classic => classic::interpret(&args, side),
        Dialect::Iperf3 => iperf3::interpret(&args, side),
    }?;
    match &mut invocation {
        Invocation::Client(client) => client.setting.warnings = args.take_warnings(),
        Invocation::Server(server) => server.setting.warnings = args.take_warnings(),
        _ => {}
    }
    Ok(invocation)
}

fn version(dialect: Dialect) -> String {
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
