//! The project's targets, each against what was measured.

use self::Bound::{AtLeast, AtMost};
use crate::common::workload::Workload;
use crate::sections::memory::{GROWTH, OVERHEAD};
use crate::sections::pool_size::{CHECKPOINT, LARGE, SMALL, TOUCHED};
use crate::table::{Report, Table, figure, median, on_threads};

const US: &str = "pagepool";
const RIVALS: [&str; 4] = ["quick_cache", "page-db", "one-mutex", "sharded-mutex"];

#[derive(Clone, Copy)]
enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

/// A row and a column.
type Cell<'a> = (&'a str, &'a str);

/// Prints the targets whose figures the filters let through.
pub fn print(report: &Report) {
    println!("\n### targets\n\nA ratio is the median of the ratios within each round.\n");
    println!("| Table | Figure | Target | Measured | |\n|---|---|--:|--:|---|");
    for table in &report.tables {
        match table.name.split('-').next().unwrap_or_default() {
            "reads" => reads(table),
            "mix5" | "mix50" => against(table, "bare-latch", 2, 1.0),
            "writes" => writes(table),
            "replay" if table.name == "replay" => replay(table),
            "slow" => slow_disk(table),
            "memory" => {
                value(table, (US, OVERHEAD), AtMost(4.0));
                value(table, (US, GROWTH), AtMost(2.0));
            }
            "pool" => pool_size(table),
            _ => {}
        }
        let resident = ["reads", "mix", "writes", "btree"];
        if resident.iter().any(|kind| table.name.starts_with(kind)) {
            scaling(table, 16, 2, AtLeast(0.8));
        }
    }
}

fn reads(table: &Table) {
    against(table, "bare-latch", 1, 1.0);
    for (workload, least) in Workload::RESIDENT.iter().zip([5.0, 3.0, 1.3, 1.0]) {
        if table.name == format!("reads-{workload}") {
            against(table, "bare-latch", 2, least);
        }
    }
    scaling(table, 2, 1, AtLeast(1.7));
    let cells = (table.columns.iter()).flat_map(|column| RIVALS.map(|rival| (rival, &**column)));
    let leads = cells.filter_map(|cell| Some((ratio(table, (US, cell.1), cell)?, cell)));
    if let Some((lead, (rival, column))) = leads.min_by(|a, b| a.0.total_cmp(&b.0)) {
        let what = format!("against the closest cache or pool: {rival}, {column}");
        row(table, &what, AtLeast(3.0), lead, "×");
    }
}

fn writes(table: &Table) {
    against(table, "bare-latch", 1, 0.7);
    against(table, "bare-latch", 2, 0.7);
    if table.name == "writes-uniform-1024" {
        against(table, "bare-latch", 16, 5.0);
    }
}

/// The table holds times, so a speed-up divides the other way round.
fn replay(table: &Table) {
    let [one, two, many] = &[1, 2, 16].map(on_threads);
    let what = "time against the bare calls, 1 thread";
    compare(table, what, (US, one), ("bare-calls", one), AtMost(1.25));
    for row in table.rows.iter().filter(|row| row.starts_with(US)) {
        for (column, least) in [(two, 1.3), (many, 1.0)] {
            let what = format!("{row}: speed on {column} against 1");
            compare(table, &what, (row, one), (row, column), AtLeast(least));
        }
    }
}

/// Neither kind is starved if each does at least as well as in the one-mutex pool.
fn slow_disk(table: &Table) {
    for (column, least) in [("both", 10.0), ("scans", 1.0), ("updates", 1.0)] {
        let (what, theirs) = (format!("{column} against one-mutex"), ("one-mutex", column));
        compare(table, &what, (US, column), theirs, AtLeast(least));
    }
}

/// The frames that an eviction examines do not show from outside: the policy's tests bound them.
fn pool_size(table: &Table) {
    value(table, (LARGE, TOUCHED), AtMost(0.1));
    let what = format!("{CHECKPOINT}, {LARGE} against {SMALL}");
    let [large, small] = [LARGE, SMALL].map(|size| (size, CHECKPOINT));
    compare(table, &what, large, small, AtMost(1.25));
}

fn against(table: &Table, peer: &str, threads: usize, least: f64) {
    let column = &on_threads(threads);
    let what = format!("against {peer}, {column}");
    compare(table, &what, (US, column), (peer, column), AtLeast(least));
}

fn scaling(table: &Table, more: usize, fewer: usize, bound: Bound) {
    let what = format!("{} against {fewer}", on_threads(more));
    let [more, fewer] = &[more, fewer].map(on_threads);
    compare(table, &what, (US, more), (US, fewer), bound);
}

fn ratio(table: &Table, above: Cell<'_>, below: Cell<'_>) -> Option<f64> {
    let [above, below] = [above, below].map(|(row, column)| table.samples(row, column));
    median(above.iter().zip(below).map(|(a, b)| a / b).collect())
}

fn compare(table: &Table, what: &str, above: Cell<'_>, below: Cell<'_>, bound: Bound) {
    if let Some(ratio) = ratio(table, above, below) {
        row(table, what, bound, ratio, "×");
    }
}

fn value(table: &Table, (name, column): Cell<'_>, bound: Bound) {
    if let Some(value) = median(table.samples(name, column)) {
        row(table, &format!("{name}: {column}"), bound, value, "");
    }
}

fn row(table: &Table, what: &str, bound: Bound, measured: f64, unit: &str) {
    let (sign, target, is_met) = match bound {
        AtLeast(least) => ('≥', least, measured >= least),
        AtMost(most) => ('≤', most, measured <= most),
    };
    let (name, measured) = (&table.name, figure(measured));
    let verdict = if is_met { "met" } else { "**missed**" };
    println!("| {name} | {what} | {sign} {target}{unit} | {measured}{unit} | {verdict} |");
}
