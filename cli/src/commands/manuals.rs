//! `manuals`: man pages and shell completions, from the same definitions that parse the flags.

use std::io::Write;
use std::path::{Path, PathBuf};

use clap::{Arg, ArgMatches, Command, value_parser};
use clap_complete::Shell;
use clap_mangen::Man;

use crate::failure::{Failure, Status};
use crate::{Dialect, flags};

/// The prose of the pages, in roff. A word between two `@` is replaced, mostly by text from
/// the flag tables.
const RINGPERF: &str = include_str!("man/ringperf.roff");
const RINGPERF3: &str = include_str!("man/ringperf3.roff");
const SUBCOMMANDS: &str = include_str!("man/subcommands.roff");

/// The sources may have come through a tool that ends lines with CRLF.
fn with_unix_lines(text: &str) -> String {
    text.replace("\r\n", "\n")
}

pub fn command() -> Command {
    Command::new("manuals")
        .about("Write the man pages and the bash, zsh and fish completions of both commands")
        .arg(
            Arg::new("FOLDER")
                .required(true)
                .value_parser(value_parser!(PathBuf))
                .help("Where to create man/ and completions/"),
        )
}

fn escape(text: &str) -> String {
    text.replace('\\', "\\e").replace('-', "\\-").replace('\'', "\\(aq").replace('µ', "\\(mc")
}

/// A tagged paragraph.
fn item(tag: &str, text: &str) -> String {
    format!(".TP\n\\fB{}\\fR\n\\&{}.\n", escape(tag), escape(text))
}

/// One subsection for each heading of `--help`.
fn options(command: &Command) -> String {
    let (mut text, mut heading) = (String::new(), None);
    for flag in command.get_arguments().filter(|flag| !flag.is_hide_set()) {
        if std::mem::replace(&mut heading, flag.get_help_heading()) != heading {
            text += &format!(".SS {}\n", heading.unwrap_or_default());
        }
        let short = flag.get_short().map_or(String::new(), |short| format!("-{short}, "));
        let help = flag.get_help().map(ToString::to_string).unwrap_or_default();
        // ENVIRONMENT has the variables.
        text += &item(&format!("{short}{flag}"), help.split(" [$").next().unwrap_or_default());
    }
    text
}

fn main_page(dialect: Dialect, command: &Command, out: &mut impl Write) -> std::io::Result<()> {
    let name = dialect.program();
    let examples = flags::examples(dialect)
        .iter()
        .map(|(arguments, purpose)| item(&format!("{name} {arguments}"), purpose));
    let variables = flags::variables(dialect).map(|(variable, flag)| item(variable, &format!("As {flag}")));
    let commands = command.get_subcommands().map(|subcommand| {
        let about = subcommand.get_about().map(ToString::to_string).unwrap_or_default();
        item(subcommand.get_name(), &format!("{about}. See {name}-{}(1)", subcommand.get_name()))
    });
    let page = with_unix_lines(if dialect == Dialect::Classic { RINGPERF } else { RINGPERF3 })
        .replace("@VERSION@", env!("CARGO_PKG_VERSION"))
        .replace("@COMMANDS@\n", &commands.collect::<String>())
        .replace("@OPTIONS@\n", &options(command))
        .replace("@EXAMPLES@\n", &examples.collect::<String>())
        .replace("@VARIABLES@\n", &variables.collect::<String>());
    out.write_all(page.as_bytes())
}

fn subcommand_page(dialect: Dialect, command: &Command, out: &mut impl Write) -> std::io::Result<()> {
    let source = concat!("ringperf ", env!("CARGO_PKG_VERSION"));
    let page = Man::new(command.clone()).source(source);
    page.render_title(out)?;
    page.render_name_section(out)?;
    page.render_synopsis_section(out)?;
    let mut generated = Vec::new();
    page.render_options_section(&mut generated)?;
    let subcommands = with_unix_lines(SUBCOMMANDS);
    let own = subcommands
        .split(".\\\" ")
        .find_map(|part| part.strip_prefix(command.get_name())?.strip_prefix('\n'));
    let prose = own.unwrap_or("@OPTIONS@\n").to_owned() + ".SH SEE ALSO\n.BR @NAME@ (1)\n";
    let usage = if dialect == Dialect::Classic { "2" } else { "1" };
    let prose = prose.replace("@NAME@", dialect.program()).replace("@USAGE@", usage);
    out.write_all(prose.replace("@OPTIONS@\n", &String::from_utf8_lossy(&generated)).as_bytes())
}

fn write_all(folder: &Path, subcommands: &[Command]) -> std::io::Result<()> {
    let (pages, completions) = (folder.join("man"), folder.join("completions"));
    std::fs::create_dir_all(&pages)?;
    std::fs::create_dir_all(&completions)?;
    for dialect in [Dialect::Classic, Dialect::Iperf3] {
        let name = dialect.program();
        let mut command =
            flags::command(dialect.into()).subcommands(subcommands).disable_help_subcommand(true);
        let mut built = command.clone();
        built.build();
        let create = |title: &str| std::fs::File::create(pages.join(format!("{title}.1")));
        main_page(dialect, &built, &mut create(name)?)?;
        for subcommand in built.get_subcommands() {
            subcommand_page(dialect, subcommand, &mut create(&format!("{name}-{}", subcommand.get_name()))?)?;
        }
        for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
            clap_complete::generate_to(shell, &mut command, name, &completions)?;
        }
    }
    Ok(())
}

pub fn run(matches: &ArgMatches, subcommands: &[Command]) -> Result<Status, Failure> {
    let folder: PathBuf = matches.get_one("FOLDER").cloned().unwrap_or_default();
    write_all(&folder, subcommands)
        .map(|()| Status::Success)
        .map_err(|cause| Failure::file("write into", &folder, &cause))
}
