//! The flags that say how to read a trace.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use clap::{Args, ValueEnum};

use super::fields::Delimiter;

/// A trace, and what the user says about its form.
#[derive(Args, Clone, Debug, Default)]
pub struct TraceOptions {
    /// Lines of `op,page` or of one page, plain or in gzip or zstd; `-` is standard input
    pub trace: PathBuf,

    /// What a line holds [default: detected]
    #[arg(long = "trace-format", help_heading = "Trace")]
    #[arg(conflicts_with_all = ["page_column", "op_column"])]
    pub format: Option<Format>,

    /// The column of page numbers: its name in the header, or its number from 1
    #[arg(long, help_heading = "Trace", value_name = "COLUMN")]
    pub page_column: Option<Column>,

    /// The column of operations; with --page-column alone, every request is a read
    #[arg(long, help_heading = "Trace", value_name = "COLUMN")]
    pub op_column: Option<Column>,

    /// What separates columns: one character, `tab` or `space` [default: detected]
    #[arg(long, help_heading = "Trace")]
    pub delimiter: Option<Delimiter>,

    /// Pass over this many lines at the start
    #[arg(long, help_heading = "Trace", value_name = "N", default_value_t = 0)]
    pub skip_lines: u64,
}

impl TraceOptions {
    pub fn is_standard_input(&self) -> bool {
        self.trace.as_os_str() == "-"
    }

    /// What messages call the trace.
    pub fn name(&self) -> String {
        if self.is_standard_input() {
            return "standard input".into();
        }
        self.trace.display().to_string()
    }

    /// The trace's name without its directory.
    pub fn short_name(&self) -> String {
        match self.trace.file_name() {
            Some(name) if !self.is_standard_input() => name.display().to_string(),
            _ => self.name(),
        }
    }

    /// Whether the name has the extension `.lis`, perhaps before another such as `.zst`.
    pub(super) fn is_named_lis(&self) -> bool {
        let name = self.short_name().to_ascii_lowercase();
        name.split('.').skip(1).any(|part| part == "lis")
    }

    pub(super) fn names_a_column(&self) -> bool {
        let is_name = |column: &Option<Column>| matches!(column, Some(Column::Name(_)));
        is_name(&self.page_column) || is_name(&self.op_column)
    }

    pub(super) fn chooses_columns(&self) -> bool {
        self.page_column.is_some() || self.op_column.is_some()
    }
}

/// The formats that need no choice of columns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Format {
    /// An operation (0, R or read; 1, W or write) and a page
    OpPage,
    /// A page to read
    Page,
    /// ARC's format: a first page, how many to read from it, and two ignored fields
    Lis,
}

impl Format {
    pub(super) fn width(self) -> usize {
        match self {
            Self::Page => 1,
            Self::OpPage => 2,
            Self::Lis => 4,
        }
    }
}

/// A column that the user chose.
#[derive(Clone, Debug)]
pub enum Column {
    /// Counted from 0.
    Index(usize),
    Name(String),
}

impl FromStr for Column {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.parse::<usize>() {
            Ok(0) => Err("columns are numbered from 1"),
            Ok(number) => Ok(Self::Index(number - 1)),
            Err(_) if text.trim().is_empty() => Err("give a column's name or number"),
            Err(_) => Ok(Self::Name(text.trim().into())),
        }
    }
}

impl fmt::Display for Column {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Index(index) => write!(f, "{}", index + 1),
            Self::Name(name) => write!(f, "{name:?}"),
        }
    }
}
