//! Finds columns by their names.

use anyhow::{Result, bail};

use super::options::{Column, TraceOptions};
use super::shape::Columns;
use super::values::quote;

/// In lower case, without spaces and punctuation.
const PAGE_NAMES: &str = "page pages pageid pageno pagenr pagenum pagenumber pgno \
                          block blockid blockno blocknum blocknumber blkno";
const OP_NAMES: &str = "op ops operation optype opcode operationtype type kind mode action \
                        access accesstype requesttype rw readwrite write iswrite";

/// The row that names the columns.
pub struct Header<'a> {
    pub line: u64,
    pub names: Vec<&'a [u8]>,
}

impl Header<'_> {
    /// The column with a usual name for pages.
    pub fn page_column(&self) -> Result<Option<usize>> {
        self.only("pages", |name| is_among(name, PAGE_NAMES))
    }

    /// The column with a usual name for operations.
    pub fn op_column(&self) -> Result<Option<usize>> {
        self.only("operations", |name| is_among(name, OP_NAMES))
    }

    /// Whether a column has the name that the user gave for the pages, or a usual one.
    pub fn names_pages(&self, options: &TraceOptions) -> bool {
        self.has(options.page_column.as_ref(), PAGE_NAMES)
    }

    /// How much the row looks like a header: a name for the pages counts more than one for the
    /// operations.
    pub fn known_names(&self, options: &TraceOptions) -> (bool, bool) {
        let names_operations = self.has(options.op_column.as_ref(), OP_NAMES);
        (self.names_pages(options), names_operations)
    }

    /// Tells which `columns` are read, unless the user chose them or the header leaves no doubt.
    pub fn explain(&self, columns: Columns, options: &TraceOptions) -> Option<String> {
        let (page, op) = (self.names.get(columns.page)?, self.names.get(columns.op?)?);
        let has_others = self.names.len() > 2;
        let is_plain = !has_others && is_among(page, PAGE_NAMES) && is_among(op, OP_NAMES);
        if is_plain || options.page_column.is_some() {
            return None;
        }
        let (page, op) = (quote(page), quote(op));
        let others = if has_others {
            "; the other columns are ignored"
        } else {
            ""
        };
        Some(format!(
            "pages are read from column {page} and operations from column {op}{others}"
        ))
    }

    fn has(&self, chosen: Option<&Column>, usual: &str) -> bool {
        self.names.iter().any(|name| match chosen {
            Some(Column::Name(wanted)) => is_named(name, wanted),
            _ => is_among(name, usual),
        })
    }

    fn only(&self, what: &str, matches: impl Fn(&[u8]) -> bool) -> Result<Option<usize>> {
        let mut found = (0..self.names.len()).filter(|&index| matches(self.names[index]));
        match (found.next(), found.next()) {
            (Some(first), Some(second)) => bail!(
                "line {}: columns {} and {} could both hold the {what}: choose by number with \
                 --page-column and --op-column",
                self.line,
                first + 1,
                second + 1
            ),
            (only, _) => Ok(only),
        }
    }
}

/// The index of a `column` that the user chose for `what`.
pub fn locate(column: &Column, what: &str, header: Option<&Header<'_>>) -> Result<usize> {
    let (wanted, header) = match (column, header) {
        (Column::Index(index), _) => return Ok(*index),
        (Column::Name(wanted), Some(header)) => (wanted, header),
        (Column::Name(_), None) => {
            bail!("no header row names a column {column}: give its number instead")
        }
    };
    let Some(index) = header.only(what, |name| is_named(name, wanted))? else {
        let names: Vec<_> = header.names.iter().map(|name| quote(name)).collect();
        let (line, names) = (header.line, names.join(", "));
        bail!("line {line}: no column is named {column}: the header has {names}");
    };
    Ok(index)
}

fn is_named(name: &[u8], wanted: &str) -> bool {
    String::from_utf8_lossy(name).to_lowercase() == wanted.to_lowercase()
}

fn is_among(name: &[u8], usual: &str) -> bool {
    let letters = name.iter().filter(|byte| byte.is_ascii_alphanumeric());
    let letters: Vec<u8> = letters.map(u8::to_ascii_lowercase).collect();
    usual.split(' ').any(|usual| usual.as_bytes() == letters)
}
