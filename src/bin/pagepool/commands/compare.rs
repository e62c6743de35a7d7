//! `pagepool compare`: one trace through many pools, beside Belady's optimum.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use pagepool::PolicyKind;

use crate::args::{self, PlotFile, UsageError, distinct};
use crate::belady::Belady;
use crate::chart::{Axis, LineChart, Series};
use crate::output::{self, count, counted};
use crate::report::{self, Format, Record};
use crate::simulation::{Outcome, Run, Simulation, SimulationOptions};
use crate::store::StoreKind;
use crate::trace::Trace;

const DEFAULT_SIZES: u32 = 6;

const EXAMPLES: &str = "\
Examples:
  pagepool compare trace.txt --frames 1000,5000,15000 --policy clock-lru-k,lru --plot sizes.svg
  pagepool compare trace.txt --frames 1024 --threads 1,2,4,8 --store file --plot threads.svg";

#[derive(Args, Debug)]
#[command(after_help = EXAMPLES)]
pub struct Options {
    /// Pool sizes, in frames of one page [default: six powers of two, up to half the trace's pages]
    #[arg(long, value_name = "N,...", value_delimiter = ',', value_parser = args::positive)]
    frames: Vec<usize>,

    /// Thread counts
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_value = "1", value_parser = args::threads)]
    threads: Vec<usize>,

    /// Replacement policies [default: all]
    #[arg(
        long,
        visible_alias = "policies",
        value_name = "NAME,...",
        value_delimiter = ','
    )]
    #[arg(value_parser = args::policy(), ignore_case = true)]
    policy: Vec<PolicyKind>,

    /// Values of K, for each policy that has one [default: the policy's own]
    #[arg(long, value_name = "K,...", value_delimiter = ',')]
    k: Vec<usize>,

    /// Where the pages live
    #[arg(long, value_name = "KIND", default_value_t = StoreKind::None)]
    store: StoreKind,

    #[command(flatten)]
    simulation: SimulationOptions,

    #[command(flatten)]
    output: Format,

    /// Also draw a chart
    #[arg(long, help_heading = "Output", value_name = "FILE.svg", value_parser = PlotFile::parse)]
    plot: Option<PlotFile>,

    /// What to draw [default: throughput for one size and several thread counts, else hit-rate]
    #[arg(long, help_heading = "Output", value_name = "KIND", requires = "plot")]
    plot_kind: Option<ChartKind>,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum ChartKind {
    /// Hit rate against pool size
    HitRate,
    /// Requests a second against threads
    Throughput,
}

/// All runs, by size, then policy, then threads.
struct Comparison {
    trace_name: String,
    outcomes: Vec<Outcome>,
    /// By frames.
    fewest_misses: BTreeMap<usize, u64>,
    threads_vary: bool,
}

pub fn run(options: &Options) -> Result<()> {
    let policies = policies(options)?;
    let threads = distinct(&options.threads);
    let simulation = Simulation::prepare(&options.simulation, options.store, &threads)?;
    let trace = simulation.trace();
    let sizes = match options.frames[..] {
        [] => default_sizes(trace.pages()),
        _ => distinct(&options.frames),
    };

    let mut runs = Vec::new();
    for &frames in &sizes {
        for &policy in &policies {
            runs.extend(threads.iter().map(|&threads| Run {
                policy,
                frames,
                threads,
            }));
        }
    }
    // Better to learn now that a pool is too large than after all the smaller ones have run.
    if let Some(&largest) = runs.iter().max_by_key(|run| run.frames) {
        simulation.open(largest)?.close()?;
    }
    let comparison = Comparison {
        trace_name: options.simulation.trace.short_name(),
        fewest_misses: fewest_misses(trace, &sizes),
        outcomes: replay_all(&simulation, &runs)?,
        threads_vary: threads.len() > 1,
    };

    output::print(
        options
            .output
            .many(comparison.records(), || comparison.table()),
    )?;
    let Some(file) = &options.plot else {
        return Ok(());
    };
    let only_threads_vary = comparison.threads_vary && sizes.len() == 1;
    file.save(&match (options.plot_kind, only_threads_vary) {
        (Some(ChartKind::Throughput), _) | (None, true) => comparison.throughput_chart(),
        (Some(ChartKind::HitRate), _) | (None, false) => comparison.hit_rate_chart(),
    })
}

fn policies(options: &Options) -> Result<Vec<PolicyKind>> {
    let named = match &options.policy[..] {
        [] => PolicyKind::ALL,
        named => named,
    };
    ensure!(
        options.k.is_empty() || named.iter().any(|policy| policy.k().is_some()),
        UsageError("--k is given, but none of the policies has a K")
    );
    let mut policies = Vec::new();
    for &policy in named {
        if policy.k().is_none() || options.k.is_empty() {
            policies.push(policy);
            continue;
        }
        for &k in &options.k {
            policies.push(policy.with_k(k)?);
        }
    }
    Ok(distinct(&policies))
}

fn default_sizes(pages: usize) -> Vec<usize> {
    let largest = (pages / 2).max(1).ilog2();
    let smallest = largest.saturating_sub(DEFAULT_SIZES - 1);
    (smallest..=largest).map(|power| 1 << power).collect()
}

fn fewest_misses(trace: &Trace, sizes: &[usize]) -> BTreeMap<usize, u64> {
    let progress = output::progress("finding the optimum", sizes.len() as u64);
    progress.tick();
    let belady = Belady::new(trace);
    let sizes = progress.wrap_iter(sizes.iter());
    sizes
        .map(|&frames| (frames, belady.misses(frames)))
        .collect()
}

fn replay_all(simulation: &Simulation, runs: &[Run]) -> Result<Vec<Outcome>> {
    let requests = simulation.trace().requests().len() as u64;
    let progress = output::progress("replaying", requests * runs.len() as u64);
    runs.iter()
        .map(|&run| simulation.run(run, &progress))
        .collect()
}

impl Comparison {
    fn optimal_misses(&self, outcome: &Outcome) -> u64 {
        self.fewest_misses[&outcome.run.frames]
    }

    fn optimal_hit_percent(&self, outcome: &Outcome) -> f64 {
        outcome.percent(outcome.requests - self.optimal_misses(outcome))
    }

    fn records(&self) -> Vec<Record> {
        let record = |outcome: &Outcome| {
            let mut record = outcome.record();
            record.extend(report::record([
                ("belady_misses", self.optimal_misses(outcome).into()),
                (
                    "belady_hit_percent",
                    self.optimal_hit_percent(outcome).into(),
                ),
            ]));
            record
        };
        self.outcomes.iter().map(record).collect()
    }

    fn table(&self) -> String {
        let row = |outcome: &Outcome| {
            vec![
                outcome.policy_name(),
                count(outcome.run.frames as u64),
                outcome.instances.to_string(),
                outcome.run.threads.to_string(),
                format!("{:.2}%", outcome.hit_percent()),
                format!("{:.2}%", self.optimal_hit_percent(outcome)),
                count(outcome.stats.reads),
                count(outcome.stats.writes),
                format!("{:.3}", outcome.seconds),
            ]
        };
        let sizes = self.outcomes.chunk_by(|a, b| a.run.frames == b.run.frames);
        let groups: Vec<Vec<_>> = sizes.map(|size| size.iter().map(row).collect()).collect();
        let has_gaps = groups.len() < self.outcomes.len();
        let rows = if has_gaps {
            groups.join(&Vec::new())
        } else {
            groups.concat()
        };
        let heading = [
            "policy",
            "frames",
            "instances",
            "threads",
            "hit rate",
            "Belady",
            "reads",
            "writes",
            "seconds",
        ];
        let first = &self.outcomes[0];
        format!(
            "{}: {}, {}, store {}\n\n{}",
            self.trace_name,
            counted(first.requests, "request"),
            counted(first.pages, "page"),
            first.store,
            report::table(&heading, rows)
        )
    }

    fn hit_rate_chart(&self) -> LineChart {
        let mut series = self.series(|outcome| {
            let Run {
                frames, threads, ..
            } = outcome.run;
            let variant = self.threads_vary.then(|| counted(threads as u64, "thread"));
            (variant, (frames as f64, outcome.hit_percent()))
        });
        let optimum =
            |outcome: &Outcome| (outcome.run.frames as f64, self.optimal_hit_percent(outcome));
        let sizes = self.outcomes.chunk_by(|a, b| a.run.frames == b.run.frames);
        series.push(Series {
            name: "Belady's optimum".into(),
            points: sizes.map(|size| optimum(&size[0])).collect(),
            is_limit: true,
        });
        LineChart {
            title: format!("Hit rate on {}", self.trace_name),
            x: Axis::log("pool size in frames (log scale)"),
            y: Axis::linear("hit rate, %"),
            series,
        }
    }

    fn throughput_chart(&self) -> LineChart {
        let series = self.series(|outcome| {
            let Run {
                frames, threads, ..
            } = outcome.run;
            let variant = (self.fewest_misses.len() > 1).then(|| counted(frames as u64, "frame"));
            (
                variant,
                (threads as f64, outcome.requests_per_second() / 1e6),
            )
        });
        let first = &self.outcomes[0];
        let mut title = format!("Throughput on {}, store {}", self.trace_name, first.store);
        if self.fewest_misses.len() == 1 {
            title += &format!(", {}", counted(first.run.frames as u64, "frame"));
        }
        super::throughput_chart(title, series)
    }

    /// A line for each policy and variant, from the variant and the point of each outcome.
    fn series(&self, plot: impl Fn(&Outcome) -> (Option<String>, (f64, f64))) -> Vec<Series> {
        let mut lines: Vec<Series> = Vec::new();
        for outcome in &self.outcomes {
            let (variant, point) = plot(outcome);
            let mut name = outcome.policy_name();
            name.extend(variant.map(|variant| format!(", {variant}")));
            match lines.iter_mut().find(|line| line.name == name) {
                Some(line) => line.points.push(point),
                None => lines.push(Series::new(name, vec![point])),
            }
        }
        lines
    }
}
