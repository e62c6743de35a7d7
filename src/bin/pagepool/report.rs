//! Results as aligned text, JSON or CSV.

use clap::Args;
use serde_json::{Map, Value};

/// One result. Its keys keep their order.
pub type Record = Map<String, Value>;

/// The choice of a format for programs; without one, a command prints a table.
#[derive(Args, Clone, Copy, Debug)]
#[group(multiple = false)]
pub struct Format {
    /// Print JSON
    #[arg(long, help_heading = "Output")]
    json: bool,

    /// Print CSV with a header row
    #[arg(long, help_heading = "Output")]
    csv: bool,
}

impl Format {
    /// A single result: in JSON an object.
    pub fn one(self, record: Record, text: impl FnOnce() -> String) -> String {
        if self.json {
            return Value::from(record).to_string();
        }
        self.many(vec![record], text)
    }

    /// Results that have the same keys: in JSON an array of objects.
    pub fn many(self, records: Vec<Record>, text: impl FnOnce() -> String) -> String {
        if self.json {
            format!("{:#}", Value::from(records))
        } else if self.csv {
            csv(&records)
        } else {
            text()
        }
    }
}

pub fn record<const N: usize>(fields: [(&str, Value); N]) -> Record {
    let entries = fields.into_iter().map(|(key, value)| (key.into(), value));
    entries.collect()
}

/// Values are numbers, booleans and the program's own names, so none needs quotes.
fn csv(records: &[Record]) -> String {
    let cell = |value: &Value| match value {
        Value::Null => String::new(),
        Value::String(name) => name.clone(),
        number => number.to_string(),
    };
    let header = records.first().map(|first| first.keys().cloned().collect());
    let rows = records.iter().map(|row| row.values().map(cell).collect());
    let join = |cells: Vec<String>| cells.join(",");
    let lines: Vec<_> = header.into_iter().chain(rows).map(join).collect();
    lines.join("\n")
}

/// Rows under a heading, the first column aligned left and the others right. An empty row is a gap.
pub fn table(heading: &[impl ToString], rows: Vec<Vec<String>>) -> String {
    let heading = heading.iter().map(ToString::to_string).collect();
    let rows: Vec<Vec<String>> = [heading].into_iter().chain(rows).collect();
    let width = |column: usize| {
        let cells = rows.iter().filter_map(|row| row.get(column));
        cells.map(String::len).max().unwrap_or(0)
    };
    let widths: Vec<usize> = (0..rows[0].len()).map(width).collect();
    let line = |row: &Vec<String>| {
        let pad = |(column, (cell, &width)): (usize, (&String, &usize))| match column {
            0 => format!("{cell:<width$}"),
            _ => format!("  {cell:>width$}"),
        };
        row.iter().zip(&widths).enumerate().map(pad).collect()
    };
    rows.iter().map(line).collect::<Vec<String>>().join("\n")
}

/// Named values, one a line.
pub fn facts(facts: &[(&str, String)]) -> String {
    let width = facts.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    let line = |(name, value): &(&str, String)| format!("{name:<width$}  {value}");
    facts.iter().map(line).collect::<Vec<_>>().join("\n")
}
