//! One module a command, each with its `Options` and its `run`.

pub mod bench;
pub mod compare;
pub mod inspect;
pub mod replay;
pub mod verify;

use crate::chart::{Axis, LineChart, Series};

/// The command did its work, and found damaged pages.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Damaged(String);

/// A chart of `series` whose points are threads and millions of requests a second.
fn throughput_chart(title: String, series: Vec<Series>) -> LineChart {
    LineChart {
        title,
        x: Axis::log("threads (log scale)"),
        y: Axis::linear("million requests a second"),
        series,
    }
}
