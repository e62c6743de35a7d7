//! Decides which column holds what: by the flags, else the header, else the number of columns.

use anyhow::{Context, Result, bail, ensure};

use super::detect::Table;
use super::fields::Delimiter;
use super::header::{self, Header};
use super::options::{Column, Format};
use super::sample::Row;
use super::shape::Columns;
use super::values;

const CHOOSE: &str = "choose with --page-column and --op-column";

impl Table<'_> {
    pub fn columns(
        &self,
        header: Option<&Header<'_>>,
        requests: &[Row],
        notes: &mut Vec<String>,
    ) -> Result<Columns> {
        if let Some(format) = self.options.format {
            return Ok(columns_of(format));
        }
        let line = requests[0].number;
        if self.options.chooses_columns() {
            return self.chosen_columns(header, line, notes);
        }
        if self.is_lis_like() && self.options.is_named_lis() {
            return Ok(columns_of(Format::Lis));
        }
        if let Some(header) = header
            && let Some(columns) = self.named_columns(header)?
        {
            return Ok(columns);
        }
        let may_lack_a_column = self.delimiter != Delimiter::Blanks
            || header.is_some_and(|header| !header.names_pages(self.options));
        let format = match self.width {
            1 if may_lack_a_column && self.holds_operations(requests, 0) => {
                bail!(
                    "line {line}: these look like operations whose pages are missing: if they are \
                     pages, give --trace-format page"
                )
            }
            1 => Format::Page,
            2 if self.has_page_first(requests) => return self.page_first(requests, notes),
            2 => Format::OpPage,
            _ if self.is_lis_like() && header.is_none() && self.are_numbered(requests) => {
                notes.push("read in ARC's .lis format: first page, count, two ignored".into());
                Format::Lis
            }
            4 => bail!(
                "line {line}: cannot tell which of 4 columns holds the page: {CHOOSE}, or give \
                 --trace-format lis"
            ),
            width => {
                bail!("line {line}: cannot tell which of {width} columns holds the page: {CHOOSE}")
            }
        };
        Ok(columns_of(format))
    }

    fn has_page_first(&self, requests: &[Row]) -> bool {
        self.holds_operations(requests, 1) && !self.holds_operations(requests, 0)
    }

    /// Letters are surely operations, but a second column of 0 and 1 could be anything.
    fn page_first(&self, requests: &[Row], notes: &mut Vec<String>) -> Result<Columns> {
        let has_digit = |row: &Row| values::is_number(row.filled(self.delimiter)[1]);
        if requests.iter().any(has_digit) {
            let is_stray = |row: &&Row| !values::is_operation(row.filled(self.delimiter)[0]);
            let stray = requests.iter().find(is_stray).unwrap_or(&requests[0]);
            bail!(
                "line {}: {} is not an operation: if the page comes first, give --op-column 2",
                stray.number,
                values::quote(stray.filled(self.delimiter)[0]),
            );
        }
        notes.push("pages are read from column 1 and operations from column 2".into());
        let (page, op, count) = (0, Some(1), None);
        Ok(Columns { page, op, count })
    }

    /// The columns that the header names. `None` leaves it to their order.
    fn named_columns(&self, header: &Header<'_>) -> Result<Option<Columns>> {
        if header.names.len() == 1 {
            return Ok(None);
        }
        let (page, op) = match (header.page_column()?, header.op_column()?) {
            (Some(page), Some(op)) => (page, op),
            (None, Some(op)) if header.names.len() == 2 => (1 - op, op),
            (Some(_), None) => bail!(
                "line {}: cannot tell which column holds the operation, if any: {CHOOSE}",
                header.line
            ),
            (None, _) => return Ok(None),
        };
        let (op, count) = (Some(op), None);
        Ok(Some(Columns { page, op, count }))
    }

    fn chosen_columns(
        &self,
        header: Option<&Header<'_>>,
        line: u64,
        notes: &mut Vec<String>,
    ) -> Result<Columns> {
        let locate = |column: &Option<Column>, what| {
            let index = column
                .as_ref()
                .map(|column| header::locate(column, what, header));
            index.transpose()
        };
        let op = locate(&self.options.op_column, "operations")?;
        let page = match (locate(&self.options.page_column, "pages")?, op) {
            (Some(page), _) => page,
            (None, Some(op @ 0..2)) if self.width == 2 => 1 - op,
            (None, _) => {
                let named = header.map(Header::page_column).transpose()?.flatten();
                named.with_context(|| format!("line {line}: --page-column is needed too"))?
            }
        };
        ensure!(
            op != Some(page),
            "the page and the operation cannot share a column"
        );
        let last = page.max(op.unwrap_or(0)) + 1;
        let width = self
            .width
            .max(header.map_or(0, |header| header.names.len()));
        ensure!(
            last <= width,
            "line {line}: there is no column {last}, only {width} between {}: if something else \
             separates them, give --delimiter",
            self.delimiter
        );
        if op.is_none() && self.width > 1 {
            notes.push("no --op-column is given, so every request is a read".into());
        }
        let count = None;
        Ok(Columns { page, op, count })
    }

    /// Whether the last field numbers the lines or is always 0, as in ARC's files.
    fn are_numbered(&self, requests: &[Row]) -> bool {
        let last = |row: &Row| values::number(row.filled(self.delimiter).last()?, "").ok();
        let numbers: Vec<u64> = requests.iter().filter_map(last).collect();
        let rises = |pair: &[u64]| matches!(pair[1].checked_sub(pair[0]), Some(0 | 1));
        numbers.windows(2).all(rises)
            && (numbers.first() == Some(&0) || numbers.first() < numbers.last())
    }
}

fn columns_of(format: Format) -> Columns {
    let (page, op, count) = match format {
        Format::Page => (0, None, None),
        Format::OpPage => (1, Some(0), None),
        Format::Lis => (0, None, Some(1)),
    };
    Columns { page, op, count }
}
