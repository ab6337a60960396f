//! The small language in which the files in `generations/` describe a report.
//!
//! ```text
//! [row]                                            a section
//! udp !enhanced | [ ID] Interval       Jitter      a template: its conditions, a bar, and its text
//!               + {label} {jitter:6.3} ms          a further line of the same template
//! ```
//!
//! A name is a field (see `fields.rs`) or a section. A condition holds if its name has a value, and `!` negates it.
//! A template applies if its conditions hold and each `{name}` in it has a value. A section's value is the text of
//! its first template that applies; as a condition, an empty text is no value.
//!
//! `{*section}` joins all the templates that apply. `{name:FORMAT=TEXT}` prints TEXT if there is no value.
//! `{%Y}` is the time now, in a strftime format. A bar at the end of a line keeps the spaces before it.
//!
//! | FORMAT | Meaning |
//! |---|---|
//! | `6.3` | Width and decimals, as in printf. A list has its separator after them, as in `.3/` |
//! | `short` | The fewer decimals, the larger the number |
//! | `x` | Hexadecimal |
//! | `f`, or a letter of `-f` | An amount or a rate with its unit: in the units of `-f`, or in those of that letter |

use std::collections::HashMap;

use super::fields::{self, Field, Scope, Value};
use crate::console::{format_now, format_utc_now};
use crate::report::Units;

#[derive(Clone, Copy)]
enum Name {
    Field(Field),
    Section(&'static str),
}

#[derive(Clone, Copy)]
enum Format {
    Plain { width: usize, decimals: usize, separator: &'static str },
    Short,
    Hexadecimal,
    WithUnit(Option<Units>),
}

enum Part {
    Text(&'static str),
    Now(&'static str),
    All(&'static str),
    Value { name: Name, format: Format, absent: Option<&'static str> },
}

struct Template {
    /// Each name, and whether it must have a value or must have none.
    conditions: Vec<(Name, bool)>,
    parts: Vec<Part>,
}

/// The sections of several files. Each section has one list of templates for each file that defines it.
pub struct Templates(HashMap<&'static str, Vec<Vec<Template>>>);

impl Name {
    fn parse(text: &'static str) -> Self {
        fields::named(text).map_or(Self::Section(text), Self::Field)
    }
}

impl Format {
    fn parse(text: &'static str) -> Self {
        let (numbers, separator) = text.split_at(text.trim_end_matches(['/', ',', ':']).len());
        let (width, decimals) = numbers.split_once('.').unwrap_or((numbers, ""));
        let [width, decimals] = [width, decimals].map(|number| number.parse().unwrap_or(0));
        match text {
            "short" => Self::Short,
            "x" => Self::Hexadecimal,
            "f" => Self::WithUnit(None),
            _ => Units::parse(text)
                .map_or(Self::Plain { width, decimals, separator }, |units| Self::WithUnit(Some(units))),
        }
    }

    fn apply(self, value: Value, scope: &Scope<'_>) -> String {
        let (width, decimals, separator) = match self {
            Self::Plain { width, decimals, separator } => (width, decimals, separator),
            _ => (0, 0, ""),
        };
        let units = |units: Option<Units>| {
            units.unwrap_or(scope.style.units).with_fine_fractions(scope.style.generation.fine_fractions)
        };
        match (value, self) {
            (Value::Amount(bytes), Self::WithUnit(chosen)) => units(chosen).amount(bytes),
            (Value::Rate(rate), Self::WithUnit(chosen)) => units(chosen).rate(rate),
            (Value::Amount(bytes), _) => format!("{:width$}", bytes.0),
            (Value::Rate(rate), _) => format!("{:width$}", rate.0),
            (Value::Count(count), Self::Hexadecimal) => format!("{count:#x}"),
            (Value::Count(count), _) => format!("{count:width$}"),
            (Value::Number(number), Self::Short) => {
                format!("{number:.*}", if number < 10.0 { 6 } else { 2 * usize::from(number < 100.0) })
            }
            (Value::Number(number), _) => format!("{number:width$.decimals$}"),
            (Value::List(numbers), _) => {
                let each = numbers.iter().map(|number| format!("{number:width$.decimals$}"));
                each.collect::<Vec<_>>().join(separator)
            }
            // Short intervals need more decimals than the format has.
            (Value::Time(time), _) => {
                let more = scope.decimals().saturating_sub(decimals);
                let width = if width > 0 { width + more } else { 0 };
                format!("{:width$.*}", decimals + more, time.as_secs_f64())
            }
            (Value::Text(text), _) => format!("{text:>width$}"),
        }
    }
}

impl Part {
    fn placeholder(text: &'static str) -> Self {
        let (rest, absent) = text.split_once('=').map_or((text, None), |(rest, absent)| (rest, Some(absent)));
        let (name, format) = rest.split_once(':').unwrap_or((rest, ""));
        match text.strip_prefix('*') {
            Some(section) => Self::All(section),
            None if text.starts_with('%') => Self::Now(text),
            None => Self::Value { name: Name::parse(name), format: Format::parse(format), absent },
        }
    }

    /// The parts of what follows a template's `|` or `+`.
    fn of_line(line: &'static str) -> impl Iterator<Item = Self> {
        let line = line.strip_prefix(' ').unwrap_or(line).trim_end_matches('|');
        let pieces = line.split(['{', '}']).enumerate();
        pieces.map(|(index, piece)| if index % 2 == 0 { Self::Text(piece) } else { Self::placeholder(piece) })
    }
}

impl Templates {
    /// An earlier file's templates come before a later file's.
    pub fn parse(files: &[&'static str]) -> Self {
        let mut sections: HashMap<_, Vec<_>> = HashMap::new();
        let texts = files.iter().flat_map(|file| file.split("\n[").skip(1));
        for (name, body) in texts.filter_map(|text| text.split_once(']')) {
            let mut templates: Vec<Template> = Vec::new();
            for line in body.lines().map(str::trim_start).filter(|line| !line.starts_with('#')) {
                if let Some((more, template)) = line.strip_prefix('+').zip(templates.last_mut()) {
                    template.parts.extend([Part::Text("\n")].into_iter().chain(Part::of_line(more)));
                } else if let Some((conditions, text)) = line.split_once('|') {
                    let condition = |word: &'static str| {
                        (Name::parse(word.trim_start_matches('!')), !word.starts_with('!'))
                    };
                    let conditions = conditions.split_whitespace().map(condition).collect();
                    templates.push(Template { conditions, parts: Part::of_line(text).collect() });
                }
            }
            sections.entry(name).or_default().push(templates);
        }
        Self(sections)
    }

    fn value(&self, name: Name, scope: &Scope<'_>) -> Option<Value> {
        match name {
            Name::Field(field) => field(scope),
            Name::Section(section) => self.first(section, scope).map(Value::Text),
        }
    }

    fn render(&self, template: &Template, scope: &Scope<'_>) -> Option<String> {
        let holds = |name: Name| match name {
            Name::Field(field) => field(scope).is_some(),
            Name::Section(section) => self.holds(section, scope),
        };
        if template.conditions.iter().any(|&(name, wanted)| holds(name) != wanted) {
            return None;
        }
        let mut text = String::new();
        for part in &template.parts {
            match *part {
                Part::Text(piece) => text += piece,
                Part::Now(format) if scope.style.utc => text += &format_utc_now(format).unwrap_or_default(),
                Part::Now(format) => text += &format_now(format).unwrap_or_default(),
                Part::All(section) => text.extend(self.all(section, scope)),
                Part::Value { name, format, absent } => {
                    let value = self.value(name, scope).or_else(|| Some(Value::Text(absent?.into())))?;
                    text += &format.apply(value, scope);
                }
            }
        }
        Some(text)
    }

    /// The first template that applies, from any file.
    pub fn first(&self, section: &str, scope: &Scope<'_>) -> Option<String> {
        self.0.get(section)?.iter().flatten().find_map(|template| self.render(template, scope))
    }

    pub fn holds(&self, section: &str, scope: &Scope<'_>) -> bool {
        self.first(section, scope).is_some_and(|text| !text.is_empty())
    }

    /// Every template that applies, from the first file that has the section.
    pub fn all(&self, section: &str, scope: &Scope<'_>) -> Vec<String> {
        let templates = self.0.get(section).and_then(|files| files.first()).into_iter().flatten();
        templates.filter_map(|template| self.render(template, scope)).collect()
    }

    /// The names that are neither a field nor a section, or are both.
    #[cfg(test)]
    pub fn bad_names(&self) -> Vec<&'static str> {
        let names = self.0.values().flatten().flatten().flat_map(|template| {
            let used = template.parts.iter().filter_map(|part| match *part {
                Part::All(section) => Some(Name::Section(section)),
                Part::Value { name, .. } => Some(name),
                _ => None,
            });
            template.conditions.iter().map(|condition| condition.0).chain(used)
        });
        let unknown = names.filter_map(|name| match name {
            Name::Section(section) if !self.0.contains_key(section) => Some(section),
            _ => None,
        });
        unknown.chain(self.0.keys().copied().filter(|section| fields::named(section).is_some())).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Dialect;
    use crate::report::Style;

    #[test]
    fn a_template_applies_only_with_its_conditions_and_values() {
        let newer = "\n[line]\ndetailed | never\n| {window}\n\n[marks]\n| a\ndetailed | b\n!detailed |  c |";
        let older = "\n[line]\n| <{*marks}>\n + {window:3=-}\n[marks]\n| hidden";
        let (templates, style) = (Templates::parse(&[newer, older]), Style::new(Dialect::Classic));
        assert_eq!(templates.first("line", &Scope::new(&style)).unwrap(), "<a c >\n  -");
        assert_eq!(Templates::parse(&["\n[line]\nudpp | {bytez}"]).bad_names(), ["udpp", "bytez"]);
    }
}
