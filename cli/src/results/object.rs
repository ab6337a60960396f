//! Parses one JSON object of a result file. Each interval becomes a few figures as soon as it is read, and
//! unknown keys are skipped, so a long test takes less memory than its file.

use std::cell::Cell;
use std::fmt::{self, Formatter};
use std::marker::PhantomData;

use serde::de::{
    self, Deserialize, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor,
};
use serde_json::{Value, json};

use super::bounded::{Budget, Item, Skipped, past_limit};
use super::format::{MARK, has_unknown_version};
use super::input::Allowance;
use super::mesh::{FailedPair, Mesh, Outlier, Pair};
use super::summary::Summary;
use super::timeline::Timelines;

/// A run, an event of `--json-stream`, a saved result, or a mesh.
#[derive(Default)]
pub struct Object {
    pub members: Value,
    pub timelines: Timelines,
    pub runs: Vec<Found>,
    pub pairs: Option<Vec<Pair>>,
    failed_pairs: Vec<FailedPair>,
    outliers: Vec<Outlier>,
}

/// A run, or why it cannot be read, in words that follow the file's name.
pub type Found = Result<Summary, String>;

impl Object {
    pub fn into_mesh(self) -> Result<Mesh, String> {
        let Self { members, pairs, failed_pairs, outliers, .. } = self;
        let rest =
            Mesh::deserialize(members).map_err(|cause| format!("is a damaged mesh result ({cause})"))?;
        match pairs.filter(|pairs| !pairs.is_empty()) {
            Some(pairs) => Ok(Mesh { pairs, failed_pairs, outliers, ..rest }),
            None => Err("is from a mesh in which no pair has a result; run it again".to_owned()),
        }
    }

    pub fn into_run(self) -> Found {
        Some(Summary::read(&self.members, self.timelines))
            .filter(|run| run.has_totals() || !run.is_complete() || run.doubt().is_some())
            .ok_or_else(|| {
                "has a run without the receiver's totals; run the test again, and keep the client's JSON"
                    .to_owned()
            })
    }
}

/// Something of which a file may hold only so many, since each is kept in memory.
pub struct Quota {
    what: &'static str,
    limit: u32,
    used: Cell<u32>,
}

impl Quota {
    fn new(limit: u32, what: &'static str) -> Self {
        Self { what, limit, used: Cell::new(0) }
    }

    pub fn take<E: de::Error>(&self) -> Result<(), E> {
        self.used.set(self.used.get() + 1);
        if self.used.get() > self.limit {
            return Err(past_limit(format_args!("{} {}", self.limit, self.what)));
        }
        Ok(())
    }
}

/// How much of each run is wanted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Detail {
    Intervals,
    /// Most of a file is intervals, so this is faster.
    Totals,
}

/// The limits on one file.
pub struct Limits {
    detail: Detail,
    pub allowance: Allowance,
    pub intervals: Quota,
    pub runs: Quota,
    pairs: Quota,
}

impl Limits {
    pub fn new(detail: Detail) -> Self {
        Self {
            detail,
            allowance: Allowance::new(),
            intervals: Quota::new(2_000_000, "intervals"),
            runs: Quota::new(100_000, "runs"),
            pairs: Quota::new(1_100_000, "pairs of hosts"),
        }
    }
}

#[derive(Clone, Copy)]
pub struct ObjectParser<'a>(pub &'a Limits);

impl ObjectParser<'_> {
    /// One of a mesh's long lists.
    fn of_mesh<'de, T: de::DeserializeOwned, A: MapAccess<'de>>(
        self,
        map: &mut A,
    ) -> Result<Vec<T>, A::Error> {
        let mut list = Vec::new();
        map.next_value_seed(List(PhantomData, |Item(item)| {
            self.0.pairs.take::<serde_json::Error>()?;
            self.0.allowance.renew();
            list.push(T::deserialize(item)?);
            Ok(())
        }))?;
        Ok(list)
    }
}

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
        let Limits { allowance, intervals, runs, .. } = self.0;
        let mut object = Object { members: json!({}), ..Object::default() };
        let budget = Budget::default();
        while let Some(key) = map.next_key::<String>()? {
            let event = object.members.get("event").and_then(Value::as_str).filter(|_| key == "data");
            match key.as_str() {
                _ if has_unknown_version(&object.members) => map.next_value::<Skipped>().map(drop)?,
                _ if event.unwrap_or(&key).starts_with("server_output") => {
                    allowance.widen();
                    map.next_value::<IgnoredAny>()?;
                    allowance.renew();
                }
                "intervals" if self.0.detail == Detail::Totals => {
                    map.next_value_seed(List(PhantomData, |IgnoredAny| {
                        allowance.renew();
                        intervals.take()
                    }))?
                }
                "intervals" => map.next_value_seed(List(PhantomData, |Item(interval)| {
                    if object.timelines.read(&interval) {
                        allowance.renew();
                    }
                    intervals.take()
                }))?,
                "runs" => map.next_value_seed(List(self, |run: Object| {
                    object.runs.push(run.into_run().inspect(|_| allowance.renew()));
                    runs.take()
                }))?,
                "pairs" => object.pairs = Some(self.of_mesh(&mut map)?),
                "failed_pairs" => object.failed_pairs = self.of_mesh(&mut map)?,
                "outliers" => object.outliers = self.of_mesh(&mut map)?,
                MARK | "start" | "end" | "title" | "error" | "ringperf" | "summary" | "event" | "data"
                | "hosts" | "link" | "findings" | "verdicts" => {
                    object.members[key] = map.next_value_seed(budget.parser())?;
                }
                _ => map.next_value::<Skipped>().map(drop)?,
            }
        }
        Ok(object)
    }
}

/// An array, or `null`, whose items are handed on one at a time.
struct List<S, F>(S, F);

impl<'de, S: DeserializeSeed<'de> + Copy, F: FnMut(S::Value) -> serde_json::Result<()>> DeserializeSeed<'de>
    for List<S, F>
{
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de, S: DeserializeSeed<'de> + Copy, F: FnMut(S::Value) -> serde_json::Result<()>> Visitor<'de>
    for List<S, F>
{
    type Value = ();

    fn expecting(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        formatter.write_str("an array")
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<(), A::Error> {
        while let Some(item) = items.next_element_seed(self.0)? {
            self.1(item).map_err(de::Error::custom)?;
        }
        Ok(())
    }
}
