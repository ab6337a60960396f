//! A test's flags, which are a client's, less those that are about the whole command.

use std::ffi::OsString;

use ringperf_engine::{Client, Length, Payload};

use crate::Dialect;
use crate::failure::Failure;
use crate::flags::Args;
use crate::options::{self, ClientOptions, Invocation};

const REFUSED: [(&[&str], &str); 8] = [
    (&["assert"], "write it as a key of its own, as in assert = \"rate>=1G\""),
    (&["repeat"], "write it as a key of its own, as in repeat = 3"),
    (&["title"], "a test's name is its title; leave it out"),
    (&["save"], "one file holds all the tests; give --save to the suite command"),
    (
        &[
            "json-stream",
            "reportstyle",
            "report-as",
            "live",
            "hide-ips",
            "logfile",
            "output",
            "pidfile",
            "help",
            "version",
        ],
        "the suite makes its own report; leave it out",
    ),
    (&["server", "daemon"], "each test is a client; leave it out"),
    (&["stdin"], "the input can be read only once; send a file with -F"),
    (&["connect-only"], "it has no figure to judge; use --bounceback --reconnect"),
];

/// Flags of a single test's report.
const IDLE: &[&str] = &["json", "verbose", "debug", "timestamps", "forceflush"];

/// What the command line gives to every test.
pub struct SharedFlags {
    dialect: Dialect,
    words: Vec<String>,
}

/// Variables such as `IPERF_TIME` are not read, so that the file says all that a test does.
fn parse(dialect: Dialect, words: &[String]) -> Result<Args, Failure> {
    let words = [dialect.program()].into_iter().chain(words.iter().map(String::as_str));
    Args::parse(dialect.into(), &words.map(OsString::from).collect::<Vec<_>>(), &|_| None)
}

/// The mistakes that show in these words alone.
fn check(dialect: Dialect, words: &[String]) -> Result<Args, Failure> {
    let args = parse(dialect, words)?;
    if let Some(word) = args.first_operand() {
        return Err(Failure::usage(format_args!(
            "'{word}' is neither a flag nor a flag's value; give only a client's flags, with plain hyphens and spaces"
        )));
    }
    for (longs, advice) in REFUSED {
        if let Some(long) = longs.iter().find(|long| args.has(long)) {
            return Err(Failure::usage(format_args!(
                "a test's flags cannot have {}: {advice}",
                args.source(long)
            )));
        }
    }
    Ok(args)
}

impl SharedFlags {
    pub fn new(dialect: Dialect, words: Vec<String>) -> Result<Self, Failure> {
        check(dialect, &words)?.get("client", crate::flags::values::host)?;
        Ok(Self { dialect, words })
    }

    pub fn check(&self, words: &[String]) -> Result<(), Failure> {
        check(self.dialect, words).map(drop)
    }

    /// A test's own flags beat the command line's, and those beat the file's defaults.
    pub fn options(
        &self,
        defaults: &[String],
        own: &[String],
        assertions: &[&str],
    ) -> Result<ClientOptions, Failure> {
        let dialect = self.dialect;
        let mut words = [defaults, &self.words, own].concat();
        let given = check(dialect, &words)?;
        given.warn_unless(false, IDLE, "in a suite");
        // This keeps the intervals, and prints no report.
        words.push("--json".to_owned());
        // An assertion may turn on what it needs measured.
        words.extend((!assertions.is_empty()).then(|| format!("--assert={}", assertions.join(","))));
        let Invocation::Client(mut options) = options::interpret(parse(dialect, &words)?)? else {
            return Err(Failure::usage("the test has no server; give the suite -c HOST or --loopback"));
        };
        options.setting.warnings.extend(given.take_warnings());
        if options.plan.length == Length::Endless && !matches!(options.plan.payload, Payload::File(_)) {
            return Err(Failure::usage("this test would never end; give -t a time"));
        }
        Client::new(options.plan.clone()).map_err(|error| Failure::engine(&error, dialect))?;
        // A name that cannot be looked up is the failure of one test, and no mistake in the file.
        match options.frame_sizes.plans(&options.plan, dialect) {
            Err(mistake @ Failure::Usage(_)) => Err(mistake),
            _ => Ok(*options),
        }
    }
}
