//! `manuals`: man pages and shell completions, from the same definitions that parse the flags.

use std::path::{Path, PathBuf};

use clap::{Arg, ArgMatches, Command, value_parser};
use clap_complete::Shell;

use crate::failure::{Failure, Status};
use crate::{Dialect, flags};

pub fn command() -> Command {
    Command::new("manuals")
        .about("Write the man pages and the bash, zsh and fish completions of both commands")
        .arg(
            Arg::new("FOLDER")
                .required(true)
                .value_parser(value_parser!(PathBuf))
                .help("Gets man/ and completions/"),
        )
}

fn write_all(folder: &Path) -> std::io::Result<()> {
    let (pages, completions) = (folder.join("man"), folder.join("completions"));
    std::fs::create_dir_all(&pages)?;
    std::fs::create_dir_all(&completions)?;
    for dialect in [Dialect::Classic, Dialect::Iperf3] {
        let mut command = flags::command(dialect.into())
            .subcommands(super::all().map(|(command, _)| command))
            .disable_help_subcommand(true);
        clap_mangen::generate_to(command.clone(), &pages)?;
        for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
            clap_complete::generate_to(shell, &mut command, dialect.program(), &completions)?;
        }
    }
    Ok(())
}

pub fn run(matches: &ArgMatches, _dialect: Dialect) -> Result<Status, Failure> {
    let folder: PathBuf = matches.get_one("FOLDER").cloned().unwrap_or_default();
    write_all(&folder).map(|()| Status::Success).map_err(|cause| Failure::file("write into", &folder, &cause))
}
