//! Parses a JSON value into a bounded amount of memory, so that an endless one is refused soon.

use std::cell::Cell;
use std::fmt::{self, Formatter};

use serde::de::{self, Deserialize, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

/// In all that is kept of one object. The largest test, of 10,000 streams each way, needs 120,000.
const MAX_VALUES: u32 = 250_000;
/// The errors and fallbacks of the largest mesh's hosts fit.
const MAX_TEXT: usize = 8 << 20;

/// The lists with an entry for each stream, and the only keys that are wanted of those.
const OF_STREAMS: [&str; 2] = ["streams", "connected"];
const STREAM_KEYS: [&str; 4] = ["sender", "rtt", "udp", "out_of_order"];
/// The pairs that missed an assertion, of which a mesh can have a million.
const UNWANTED: [&str; 1] = ["failures"];

/// How the message of an error begins that is about a limit, and not about the JSON.
pub const PAST_LIMIT: &str = "it has over";

pub fn past_limit<E: de::Error>(limit: impl fmt::Display) -> E {
    E::custom(format_args!("{PAST_LIMIT} {limit}, the limit for a result file"))
}

/// How much has been kept.
#[derive(Default)]
pub struct Budget {
    values: Cell<u32>,
    text: Cell<usize>,
}

impl Budget {
    pub fn parser(&self) -> Bounded<'_> {
        Bounded { budget: self, in_streams: false }
    }
}

#[derive(Clone, Copy)]
pub struct Bounded<'a> {
    budget: &'a Budget,
    in_streams: bool,
}

impl<'de> DeserializeSeed<'de> for Bounded<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        let values = &self.budget.values;
        values.set(values.get() + 1);
        if values.get() > MAX_VALUES {
            return Err(past_limit(format_args!("{MAX_VALUES} values in one interval or one run's totals")));
        }
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Bounded<'_> {
    type Value = Value;

    fn expecting(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        formatter.write_str("any value")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_i64<E>(self, value: i64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_u64<E>(self, value: u64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_f64<E>(self, value: f64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Value, E> {
        let kept = &self.budget.text;
        kept.set(kept.get() + text.len());
        if kept.get() > MAX_TEXT {
            return Err(past_limit(format_args!("{} MiB of text in one run's totals", MAX_TEXT >> 20)));
        }
        Ok(text.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        let mut list = Vec::new();
        while let Some(item) = items.next_element_seed(self)? {
            list.push(item);
        }
        Ok(list.into())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Value, A::Error> {
        let mut members = Map::new();
        while let Some(key) = map.next_key::<String>()? {
            if UNWANTED.contains(&&key[..]) || (self.in_streams && !STREAM_KEYS.contains(&&key[..])) {
                map.next_value::<Skipped>()?;
                continue;
            }
            let in_streams = self.in_streams || OF_STREAMS.contains(&&key[..]);
            let value = map.next_value_seed(Self { in_streams, ..self })?;
            members.insert(key, value);
        }
        Ok(members.into())
    }
}

/// One item of a long list, with a budget of its own.
pub struct Item(pub Value);

impl<'de> Deserialize<'de> for Item {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Budget::default().parser().deserialize(deserializer).map(Self)
    }
}

/// Any value. Unlike `IgnoredAny`, it keeps to the parser's limit on nesting.
pub struct Skipped;

impl<'de> Deserialize<'de> for Skipped {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self)
    }
}

macro_rules! skip {
    ($($method:ident($($kind:ty)?)),*) => {
        $(fn $method<E>(self $(, _: $kind)?) -> Result<Self, E> {
            Ok(self)
        })*
    };
}

impl<'de> Visitor<'de> for Skipped {
    type Value = Self;

    fn expecting(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        formatter.write_str("any value")
    }

    skip!(visit_unit(), visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64), visit_str(&str));

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self, A::Error> {
        while items.next_element::<Self>()?.is_some() {}
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self, A::Error> {
        while map.next_entry::<Self, Self>()?.is_some() {}
        Ok(self)
    }
}
