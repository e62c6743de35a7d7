//! Turns a line into requests, once it is known what the columns hold.

use std::ops::RangeInclusive;

use anyhow::{Context, Result, ensure};

use super::fields::{Delimiter, Fields};
use super::values;
use crate::output::{count, counted};

/// Keeps one wrong number from filling the memory.
const MAX_PAGES_A_LINE: u64 = 1 << 20;

/// The requests of one line.
pub struct Extent {
    pub pages: RangeInclusive<u64>,
    pub is_write: bool,
}

/// Which field holds what, counted from 0.
#[derive(Clone, Copy, Debug, Default)]
pub struct Columns {
    pub page: usize,
    /// Without it, every request is a read.
    pub op: Option<usize>,
    /// How many consecutive pages; one without it.
    pub count: Option<usize>,
}

/// What all the lines of a trace have in common.
pub struct Shape {
    delimiter: Delimiter,
    columns: Columns,
    /// A line with another number of fields may have them shifted.
    width: RangeInclusive<usize>,
    fields: Fields,
}

impl Shape {
    pub fn new(delimiter: Delimiter, columns: Columns, width: RangeInclusive<usize>) -> Self {
        Self {
            delimiter,
            columns,
            width,
            fields: Fields::default(),
        }
    }

    pub fn parse(&mut self, line: &[u8]) -> Result<Extent> {
        let (fewest, most) = (*self.width.start(), *self.width.end());
        self.fields.split(line, self.delimiter, fewest)?;
        let fields = &self.fields;
        ensure!(
            fields.len() >= fewest && (fields.len() <= most || fields.filled(line) <= most),
            "expected {} but found {} in {}",
            counted(fewest as u64, "field"),
            fields.filled(line),
            values::quote(line),
        );

        let field = |index| fields.get(line, index);
        let op = self.columns.op.map(field);
        let is_write = op.map_or(Ok(false), values::is_write)?;
        let first = values::number(field(self.columns.page), "page")?;
        let last = match self.columns.count {
            Some(column) => last_page(first, values::number(field(column), "page count")?)?,
            None => first,
        };
        let pages = first..=last;
        Ok(Extent { pages, is_write })
    }
}

fn last_page(first: u64, pages: u64) -> Result<u64> {
    ensure!(
        (1..=MAX_PAGES_A_LINE).contains(&pages),
        "the page count {pages} is outside the limit of 1 to {} a line",
        count(MAX_PAGES_A_LINE)
    );
    let last = first.checked_add(pages - 1);
    last.with_context(|| format!("{pages} pages from {first} do not fit in 64 bits"))
}
