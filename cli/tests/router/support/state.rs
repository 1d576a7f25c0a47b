//! Questions to a running router.

use anyhow::{Context, Result, bail};
use serde_json::Value;

use super::{Router, json, wait_for, wait_until};

/// What the scenarios ask of `pith show`.
pub trait State {
    /// The objects of a topic that have all the fields of `like`.
    fn rows(&self, topic: &str, like: &Value) -> Result<Vec<Value>>;

    /// Waits for an object that has all the fields of `like`.
    fn wait_for_row(&self, topic: &str, like: Value) -> Result<Value>;

    /// Waits until no object has all the fields of `like`.
    fn wait_for_no_row(&self, topic: &str, like: Value) -> Result<()>;

    /// A counter of either plane, summed over the interfaces.
    fn counter(&self, name: &str) -> Result<u64>;

    /// Waits until a counter has reached `least`.
    fn wait_for_count(&self, name: &str, least: u64) -> Result<()> {
        wait_until(&format!("{name} to reach {least}"), || Ok(self.counter(name)? >= least))
    }

    /// Waits until the router is the DR on an interface.
    fn wait_to_be_dr(&self, interface: &str) -> Result<()> {
        self.wait_for_row("interfaces", json!({ "name": interface, "is_dr": true })).map(drop)
    }
}

impl State for Router {
    fn rows(&self, topic: &str, like: &Value) -> Result<Vec<Value>> {
        let fields = like.as_object().context("a pattern is an object")?;
        let mut rows: Vec<Value> = serde_json::from_value(self.show(topic)?)?;
        rows.retain(|row| fields.iter().all(|(key, value)| row.get(key) == Some(value)));
        Ok(rows)
    }

    fn wait_for_row(&self, topic: &str, like: Value) -> Result<Value> {
        wait_for(&format!("{like} among the {topic} of {}", self.node().name()), || {
            match self.rows(topic, &like)?.pop() {
                None => bail!("it has {}", self.show(topic)?),
                found => Ok(found),
            }
        })
    }

    fn wait_for_no_row(&self, topic: &str, like: Value) -> Result<()> {
        wait_until(&format!("no {like} among the {topic} of {}", self.node().name()), || {
            self.rows(topic, &like)?.first().map_or(Ok(true), |row| bail!("it has {row}"))
        })
    }

    fn counter(&self, name: &str) -> Result<u64> {
        let all = self.show("counters")?;
        let count = all["dataplane"]["total"][name].as_u64().or(all["controlplane"][name].as_u64());
        count.with_context(|| format!("there is no counter {name}"))
    }
}
