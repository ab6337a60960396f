//! The suite's file. All of it is checked here, before any traffic.

use std::fmt::Display;
use std::io::Read;
use std::path::Path;

use ringperf_engine::{Share, decode_text};
use serde::Deserialize;
use toml::{Spanned, Value};

use super::flags::SharedFlags;
use crate::failure::Failure;
use crate::gate::{Assertion, parse_assertions};
use crate::options::ClientOptions;
use crate::results::{Judged, Metric};

const MAX_FILE: u64 = 1 << 20;
const MAX_RUNS: u32 = 10_000;
const MAX_NAME: usize = 100;

pub struct Suite {
    pub tests: Vec<Test>,
    pub warnings: Vec<String>,
}

pub struct Test {
    pub name: String,
    /// Its assertions are in here.
    pub options: ClientOptions,
    pub repeat: u32,
    pub tolerances: Vec<(Metric, Share)>,
}

type Key = Option<Spanned<Value>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Top {
    flags: Key,
    assert: Key,
    tolerance: Key,
    repeat: Key,
    #[serde(default)]
    test: Vec<Spanned<Entry>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[test]] table")]
struct Entry {
    name: Key,
    flags: Key,
    assert: Key,
    tolerance: Key,
    repeat: Key,
}

/// What is wrong, and at which byte of the file.
struct Mistake {
    offset: usize,
    text: String,
}

fn mistake(offset: usize, text: impl Display) -> Mistake {
    Mistake { offset, text: text.to_string() }
}

/// A key's value, and its offset in the file.
#[derive(Default)]
struct Placed<T> {
    value: T,
    offset: Option<usize>,
}

fn read_key<T: Default>(
    key: &Key,
    parse: impl Fn(&Value) -> Result<T, String>,
) -> Result<Placed<T>, Mistake> {
    let Some(key) = key else { return Ok(Placed::default()) };
    let offset = key.span().start;
    Ok(Placed { value: parse(key.get_ref()).map_err(|text| mistake(offset, text))?, offset: Some(offset) })
}

fn strings(list: &[Value]) -> Option<Vec<String>> {
    list.iter().map(|item| item.as_str().map(str::to_owned)).collect()
}

fn name(value: &Value) -> Result<String, String> {
    match value.as_str().map(str::trim) {
        Some(name) if name.contains(char::REPLACEMENT_CHARACTER) => {
            Err("the name is not in UTF-8; save the file as UTF-8".into())
        }
        Some(name) if (1..=MAX_NAME).contains(&name.chars().count()) => Ok(name.to_owned()),
        _ => Err(format!("a name has 1 to {MAX_NAME} characters, in quotes, as in name = \"bulk\"")),
    }
}

fn flags(value: &Value, shared: &SharedFlags) -> Result<Vec<String>, String> {
    let words = match value {
        Value::String(line) => shlex::split(line).ok_or("the flags have a quote that is not closed")?,
        _ => (value.as_array().and_then(|list| strings(list)))
            .ok_or("flags are text, as in flags = \"-P 4 -t 5\", or a list of words in quotes")?,
    };
    shared.check(&words).map_err(|failure| failure.message())?;
    Ok(words)
}

fn assertions(value: &Value) -> Result<Vec<Assertion>, String> {
    let lists = match value {
        Value::String(list) => vec![list.clone()],
        _ => (value.as_array().and_then(|list| strings(list)))
            .ok_or("assertions are text, as in assert = \"loss<=0.1%,jitter<=1ms\"")?,
    };
    let parse = |list: &String| {
        parse_assertions(list).map_err(|allowed| format!("invalid assertion '{list}': expected {allowed}"))
    };
    Ok(lists.iter().map(parse).collect::<Result<Vec<_>, _>>()?.concat())
}

fn repeat(value: &Value) -> Result<Option<u32>, String> {
    let count = value.as_integer().and_then(|count| u32::try_from(count).ok());
    let count = count.filter(|count| (1..=MAX_RUNS).contains(count));
    count.map(Some).ok_or_else(|| format!("repeat is a whole number from 1 to {MAX_RUNS}, without quotes"))
}

fn is_judged(metric: &Metric) -> bool {
    matches!(metric.judged(), Judged::Beyond(_))
}

/// Each has its figure, or `None` if it is for all.
fn tolerances(value: &Value) -> Result<Vec<(Option<Metric>, Share)>, String> {
    // A time may well be allowed to double, so this goes past 100%.
    let share = |value: &Value| {
        let percent =
            value.as_str().and_then(|text| text.trim().strip_suffix('%')?.trim().parse::<f64>().ok());
        percent.filter(|percent| (0.0..=1e6).contains(percent)).map(|percent| Share(percent / 100.0)).ok_or(
            "a tolerance is a percentage in quotes, as in tolerance = \"10%\" or tolerance = { jitter = \"50%\" }",
        )
    };
    let Value::Table(figures) = value else {
        let share = share(value)?;
        if share.0 >= 1.0 {
            return Err("a rate cannot fall by over 100%, so this tolerance would pass any; \
                name the figures that it is for, as in tolerance = { jitter = \"100%\" }"
                .into());
        }
        return Ok(vec![(None, share)]);
    };
    let of_figure = |(name, value): (&String, &Value)| {
        let metric = Metric::named(&name.to_ascii_lowercase()).filter(is_judged).ok_or_else(|| {
            let names: Vec<_> = Metric::all().filter(is_judged).map(Metric::name).collect();
            format!("'{name}' is no figure that takes a tolerance; those are {}", names.join(", "))
        })?;
        Ok((Some(metric), share(value)?))
    };
    figures.iter().map(of_figure).collect()
}

/// The keys that a test and the top of the file both have.
struct Settings {
    flags: Placed<Vec<String>>,
    assertions: Placed<Vec<Assertion>>,
    tolerances: Placed<Vec<(Option<Metric>, Share)>>,
    repeat: Placed<Option<u32>>,
}

impl Settings {
    fn read(keys: [&Key; 4], shared: &SharedFlags) -> Result<Self, Mistake> {
        Ok(Self {
            flags: read_key(keys[0], |value| flags(value, shared))?,
            assertions: read_key(keys[1], assertions)?,
            tolerances: read_key(keys[2], tolerances)?,
            repeat: read_key(keys[3], repeat)?,
        })
    }

    fn tolerance(&self, metric: Metric) -> Option<Share> {
        let found =
            self.tolerances.value.iter().find(|(figure, _)| figure.is_none_or(|figure| figure == metric));
        found.map(|&(_, share)| share)
    }

    /// Refuses an assertion or a tolerance for a figure that none of these tests has.
    fn check_figures(&self, tests: &[Test], subject: &str) -> Result<(), Mistake> {
        let asserted =
            self.assertions.value.iter().map(|assertion| (assertion.metric(), self.assertions.offset));
        let tolerated =
            self.tolerances.value.iter().filter_map(|&(metric, _)| Some((metric?, self.tolerances.offset)));
        let is_lacking =
            |&(metric, _): &(Metric, _)| !tests.iter().any(|test| metric.suits(&test.options.plan));
        asserted.chain(tolerated).find(is_lacking).map_or(Ok(()), |(metric, offset)| {
            Err(mistake(offset.unwrap_or(0), format_args!("{subject} {}: {}", metric.name(), metric.needs())))
        })
    }
}

/// A ceiling of a test's own does not lift the floor that all tests have, nor the other way round.
fn replaces(own: &Assertion, default: &Assertion) -> bool {
    let are_opposite =
        |one: &Assertion, other: &Assertion| one.text().contains('<') && other.text().contains('>');
    own.metric() == default.metric() && !are_opposite(own, default) && !are_opposite(default, own)
}

/// Also gives the offset of its flags.
fn test(entry: &Spanned<Entry>, defaults: &Settings, shared: &SharedFlags) -> Result<(Test, usize), Mistake> {
    let (header, entry) = (entry.span().start, entry.get_ref());
    if entry.name.is_none() {
        return Err(mistake(header, "this test has no name; add one, as in name = \"bulk\""));
    }
    let name = read_key(&entry.name, name)?.value;
    let own = Settings::read([&entry.flags, &entry.assert, &entry.tolerance, &entry.repeat], shared)?;
    let offset = own.flags.offset.or(defaults.flags.offset).unwrap_or(header);
    let options = |assertions: &[&str]| {
        shared.options(&defaults.flags.value, &own.flags.value, assertions).map_err(|failure| {
            let note = match own.flags.offset.and(defaults.flags.offset) {
                Some(_) => " (with the flags at the top)",
                None => "",
            };
            mistake(offset, format_args!("test '{name}'{note}: {}", failure.message()))
        })
    };
    let plan = options(&[])?.plan;
    let is_inherited = |default: &&Assertion| {
        default.metric().suits(&plan) && !own.assertions.value.iter().any(|own| replaces(own, default))
    };
    let assertions = defaults.assertions.value.iter().filter(is_inherited).chain(&own.assertions.value);
    let tolerance = |metric| Some((metric, own.tolerance(metric).or(defaults.tolerance(metric))?));
    let test = Test {
        options: options(&assertions.map(Assertion::text).collect::<Vec<_>>())?,
        repeat: own.repeat.value.or(defaults.repeat.value).unwrap_or(1),
        tolerances: Metric::all()
            .filter(|metric| is_judged(metric) && metric.suits(&plan))
            .filter_map(tolerance)
            .collect(),
        name,
    };
    own.check_figures(std::slice::from_ref(&test), &format!("test '{}' does not measure", test.name))?;
    Ok((test, offset))
}

fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

fn syntax_mistake(text: &str, error: &toml::de::Error) -> Mistake {
    let offset = error.span().map_or(0, |span| span.start);
    let line = text.lines().nth(line_at(text, offset) - 1).unwrap_or_default().trim();
    let advice = match error.message() {
        _ if line.contains(['“', '”', '‘', '’']) => "; use straight quotes",
        _ if line.contains('\u{a0}') => "; the line has a no-break space, so type its spaces again",
        _ if line.starts_with("[default") => "; put the defaults at the top, under no heading",
        _ if line.starts_with('[') => "; begin each test with [[test]]",
        cause if cause.contains("escape") => "; put text with backslashes in single quotes",
        _ => "",
    };
    mistake(offset, format_args!("{}, in '{line:.80}'{advice}", error.message().replace("field", "key")))
}

fn parse(text: &str, shared: &SharedFlags) -> Result<Suite, Mistake> {
    if let Some(offset) = text.find('\0') {
        return Err(mistake(
            offset,
            "it has zero bytes, like UTF-16 without a byte-order mark; save it as UTF-8",
        ));
    }
    let top: Top = toml::from_str(text).map_err(|error| syntax_mistake(text, &error))?;
    let defaults = Settings::read([&top.flags, &top.assert, &top.tolerance, &top.repeat], shared)?;
    let mut suite = Suite { tests: Vec::new(), warnings: Vec::new() };
    let mut runs = 0;
    for entry in &top.test {
        let (test, flags_offset) = test(entry, &defaults, shared)?;
        let name_offset =
            |entry: &Spanned<Entry>| entry.get_ref().name.as_ref().map_or(0, |name| name.span().start);
        if let Some(first) = suite.tests.iter().position(|earlier| earlier.name == test.name) {
            let first = line_at(text, name_offset(&top.test[first]));
            return Err(mistake(
                name_offset(entry),
                format_args!(
                    "the name '{}' is a duplicate of line {first}; give each test its own",
                    test.name
                ),
            ));
        }
        runs += test.repeat;
        if runs > MAX_RUNS {
            return Err(mistake(
                entry.span().start,
                format_args!(
                    "the suite has over {MAX_RUNS} runs, its limit; lower repeat, or split the file"
                ),
            ));
        }
        let warnings = test.options.setting.warnings.iter();
        suite
            .warnings
            .extend(warnings.map(|warning| format!("line {}: {warning}", line_at(text, flags_offset))));
        suite.tests.push(test);
    }
    if suite.tests.is_empty() {
        return Err(mistake(0, "the file has no test; add a [[test]] with a name and flags"));
    }
    defaults.check_figures(&suite.tests, "no test measures")?;
    Ok(suite)
}

fn parse_bytes(bytes: &[u8], shared: &SharedFlags) -> Result<Suite, String> {
    let text = decode_text(bytes).replace("\r\n", "\n").replace('\r', "\n");
    parse(&text, shared)
        .map_err(|mistake| format!("line {}: {}", line_at(&text, mistake.offset), mistake.text))
}

pub fn read(path: &Path, shared: &SharedFlags) -> Result<Suite, Failure> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes));
    let parsed = match read.map_err(|cause| Failure::file("read", path, &cause))? as u64 {
        ..=MAX_FILE => parse_bytes(&bytes, shared),
        _ => Err("is larger than 1 MiB, the limit for a suite; check the file's name".into()),
    };
    parsed.map_err(|problem| Failure::usage(format_args!("'{}' {problem}", path.display())))
}

#[cfg(test)]
mod tests;
