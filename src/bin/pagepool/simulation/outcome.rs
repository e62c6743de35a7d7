//! What one replay measured.

use pagepool::Stats;

use super::Run;
use crate::report::{Record, record};
use crate::store::StoreKind;

/// The settings and figures of one run.
pub struct Outcome {
    pub run: Run,
    pub instances: usize,
    pub page_size: usize,
    pub store: StoreKind,
    pub doublewrite: bool,
    pub background_writer: bool,
    pub requests: u64,
    pub pages: u64,
    pub stats: Stats,
    /// From the first request to the end of the final flush.
    pub seconds: f64,
}

impl Outcome {
    /// `requests` as a percentage of the trace.
    pub fn percent(&self, requests: u64) -> f64 {
        100.0 * requests as f64 / self.requests as f64
    }

    pub fn hit_percent(&self) -> f64 {
        self.percent(self.stats.hits)
    }

    pub fn requests_per_second(&self) -> f64 {
        self.requests as f64 / self.seconds
    }

    /// The policy's name, with its K if it has one.
    pub fn policy_name(&self) -> String {
        let policy = self.run.policy;
        match policy.k() {
            Some(k) => format!("{policy} (K={k})"),
            None => policy.to_string(),
        }
    }

    pub fn record(&self) -> Record {
        record([
            ("policy", self.run.policy.to_string().into()),
            ("k", self.run.policy.k().into()),
            ("frames", self.run.frames.into()),
            ("instances", self.instances.into()),
            ("threads", self.run.threads.into()),
            ("store", self.store.to_string().into()),
            ("page_size", self.page_size.into()),
            ("doublewrite", self.doublewrite.into()),
            ("background_writer", self.background_writer.into()),
            ("pages", self.pages.into()),
            ("requests", self.requests.into()),
            ("hits", self.stats.hits.into()),
            ("misses", self.stats.misses.into()),
            ("hit_percent", self.hit_percent().into()),
            ("reads", self.stats.reads.into()),
            ("writes", self.stats.writes.into()),
            ("evictions", self.stats.evictions.into()),
            ("seconds", self.seconds.into()),
            ("requests_per_second", self.requests_per_second().into()),
        ])
    }
}
