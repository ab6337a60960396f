//! Parses one JSON object of a result file. Each interval becomes a few figures as soon as it is read, and
//! unknown keys are skipped, so a long test takes less memory than its file.

use std::fmt::{self, Formatter};
use std::marker::PhantomData;

use serde::de::{Deserialize, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::{Value, json};

use super::input::Allowance;
use super::mesh::{FailedPair, Mesh, Pair};
use super::run::{Intervals, Run, figure};
use super::{MARK, VERSION};

/// A run, an event of `--json-stream`, a saved result, or a mesh.
#[derive(Default)]
pub struct Object {
    pub members: Value,
    pub intervals: Intervals,
    pub runs: Vec<Found>,
    pub pairs: Option<Vec<Pair>>,
    failed_pairs: Vec<FailedPair>,
}

/// A run, or what is wrong with it, in words that follow the file's name.
pub type Found = Result<Run, String>;

/// Whether it is a saved result in a format that this release cannot read.
pub fn has_unknown_version(members: &Value) -> bool {
    members.get(MARK).is_some() && figure(members, MARK) != Some(VERSION as f64)
}

impl Object {
    pub fn into_mesh(self) -> Result<Mesh, String> {
        let rest =
            Mesh::deserialize(self.members).map_err(|cause| format!("is a damaged mesh result ({cause})"))?;
        match self.pairs.filter(|pairs| !pairs.is_empty()) {
            Some(pairs) => Ok(Mesh { pairs, failed_pairs: self.failed_pairs, ..rest }),
            None => Err("is from a mesh in which no pair has a result; run it again".to_owned()),
        }
    }

    pub fn into_run(self) -> Found {
        if let Some(error) = self.members.get("error") {
            let reason = error.as_str().unwrap_or("no reason given");
            return Err(format!("is from a failed run ({reason}); run the test again"));
        }
        Run::complete(&self.members, self.intervals).ok_or_else(|| {
            "has a run without the receiver's totals; run the test again, and keep the client's JSON"
                .to_owned()
        })
    }
}

#[derive(Clone, Copy)]
pub struct ObjectParser<'a>(pub &'a Allowance);

impl<'de> DeserializeSeed<'de> for ObjectParser<'_> {
    type Value = Object;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Object, D::Error> {
        deserializer.deserialize_map(self)
    }
}

impl<'de> Visitor<'de> for ObjectParser<'_> {
    type Value = Object;

    fn expecting(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        formatter.write_str("a run")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Object, A::Error> {
        let (mut members, mut intervals, mut runs) = (json!({}), Intervals::default(), Vec::new());
        let (mut pairs, mut failed_pairs) = (None::<Vec<Pair>>, Vec::new());
        while let Some(key) = map.next_key::<String>()? {
            let event = members.get("event").and_then(Value::as_str).filter(|_| key == "data");
            match key.as_str() {
                _ if has_unknown_version(&members) => map.next_value::<Skipped>().map(drop)?,
                // The server's own report is as long as the test.
                _ if event.unwrap_or(&key).starts_with("server_output") => {
                    self.0.lift();
                    map.next_value::<IgnoredAny>()?;
                    self.0.renew();
                }
                "intervals" => map.next_value_seed(List(PhantomData, |interval: Value| {
                    intervals.push(&interval).then(|| self.0.renew());
                }))?,
                "runs" => map.next_value_seed(List(self, |run: Object| {
                    let run = run.into_run().inspect(|_| self.0.renew());
                    // Of several bad runs in a row, one is enough to tell of.
                    if run.is_ok() || runs.last().is_none_or(Found::is_ok) {
                        runs.push(run);
                    }
                }))?,
                "pairs" => {
                    let pairs = pairs.insert(Vec::new());
                    map.next_value_seed(List(PhantomData, |pair: Pair| {
                        pairs.push(pair);
                        self.0.renew();
                    }))?
                }
                "failed_pairs" => map.next_value_seed(List(PhantomData, |pair: FailedPair| {
                    failed_pairs.push(pair);
                    self.0.renew();
                }))?,
                MARK | "start" | "end" | "title" | "error" | "ringperf" | "event" | "data" | "hosts"
                | "outliers" => {
                    members[key] = map.next_value()?;
                }
                _ => map.next_value::<Skipped>().map(drop)?,
            }
        }
        Ok(Object { members, intervals, runs, pairs, failed_pairs })
    }
}

/// An array, or `null`, whose items are handed on one at a time.
struct List<S, F>(S, F);

impl<'de, S: DeserializeSeed<'de> + Copy, F: FnMut(S::Value)> DeserializeSeed<'de> for List<S, F> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de, S: DeserializeSeed<'de> + Copy, F: FnMut(S::Value)> Visitor<'de> for List<S, F> {
    type Value = ();

    fn expecting(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        formatter.write_str("an array")
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<(), A::Error> {
        while let Some(item) = items.next_element_seed(self.0)? {
            self.1(item);
        }
        Ok(())
    }
}

/// Any value. Unlike `IgnoredAny`, it keeps to the parser's limit on nesting.
struct Skipped;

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
