//! One module a command, each with its `Options` and its `run`.

pub mod bench;
pub mod compare;
pub mod inspect;
pub mod replay;
pub mod verify;

use std::thread::available_parallelism;

use crate::chart::{Axis, LineChart, Series};
use crate::output::counted;

/// The command did its work, and found damaged pages.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Damaged(String);

/// Over a wider ratio of rates, a linear axis would flatten the slower lines.
const LINEAR_SPREAD: f64 = 10.0;

/// A chart of `series` whose points are threads and millions of requests a second.
fn throughput_chart(title: String, series: Vec<Series>) -> LineChart {
    let rates = || series.iter().flat_map(|line| &line.points).map(|at| at.1);
    let spread = rates().fold(0.0, f64::max) / rates().fold(f64::INFINITY, f64::min);
    let y = if spread > LINEAR_SPREAD {
        Axis::log("million requests a second (log scale)")
    } else {
        Axis::linear("million requests a second")
    };
    let x = Axis::log(match available_parallelism() {
        Ok(cores) => format!(
            "threads on {} (log scale)",
            counted(cores.get() as u64, "core")
        ),
        Err(_) => "threads (log scale)".into(),
    });
    LineChart {
        title,
        x,
        y,
        series,
    }
}
