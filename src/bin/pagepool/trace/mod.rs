//! Reads a page trace into memory.
//!
//! Bytes become text (`decode`), lines (`lines`) and fields (`fields`). The first lines settle the
//! trace's shape (`detect`), which every later line must have (`shape`).

mod columns;
mod decode;
mod detect;
mod fields;
mod header;
mod lines;
mod options;
mod sample;
mod shape;
mod values;

use std::fs::File;
use std::io::{self, IsTerminal, Read};

use anyhow::{Context, Result, bail, ensure};
use foldhash::HashMap;

use self::lines::Lines;
pub use self::options::TraceOptions;
use self::shape::Extent;
use crate::output::{self, count};
use crate::system::available_memory;

/// Positions in a trace fit 32 bits.
const MAX_REQUESTS: u64 = 4_000_000_000;
/// A page and the write flag share 32 bits.
const MAX_PAGES: usize = 2_000_000_000;
/// How many requests pass between two calls of the reader's watcher.
const WATCH_INTERVAL: usize = 1 << 16;
/// At the peak, which is while the table of pages grows.
const BYTES_A_PAGE: u64 = 60;
const TOO_LARGE: &str = "the trace does not fit in memory";
const IF_TITLE: &str = "if this line is a title, put # before it or use --skip-lines";

/// A read or a write of one page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request(u32);

impl Request {
    fn new(page: u32, is_write: bool) -> Self {
        Self(page << 1 | u32::from(is_write))
    }

    pub fn page(self) -> u32 {
        self.0 >> 1
    }

    pub fn is_write(self) -> bool {
        self.0 & 1 == 1
    }
}

/// At least one request. Pages are renumbered from 0 without gaps, in their original order.
#[derive(Debug)]
pub struct Trace {
    requests: Vec<Request>,
    pages: usize,
}

impl Trace {
    /// Reads the trace that `options` name, and says on standard error what it passed over.
    /// `check_pages` sees the number of distinct pages as it grows, and can stop the reading.
    pub fn load(options: &TraceOptions, check_pages: impl Fn(usize) -> Result<()>) -> Result<Self> {
        let name = options.name();
        let input: Box<dyn Read> = if options.is_standard_input() {
            if io::stdin().is_terminal() {
                output::note("reading the trace from the terminal");
            }
            Box::new(io::stdin().lock())
        } else {
            Box::new(File::open(&options.trace).with_context(|| format!("cannot open {name}"))?)
        };
        let progress = output::spinner("requests read");
        // Where memory is overcommitted, allocations succeed and the process is killed later.
        let memory = available_memory().unwrap_or(u64::MAX);
        let watch = |requests: usize, pages| {
            progress.set_position(requests as u64);
            let needed = (requests * size_of::<Request>()) as u64 + pages as u64 * BYTES_A_PAGE;
            ensure!(needed <= memory, TOO_LARGE);
            check_pages(pages)
        };
        let mut notes = Vec::new();
        let trace = Self::read(input, options, &mut notes, watch);
        progress.finish_and_clear();
        // Before an error too, which a wrong guess may explain.
        notes.iter().for_each(output::note);
        trace.context(name)
    }

    /// Adds to the `notes` for the user. `watch` gets the requests and pages so far.
    pub fn read<'a>(
        input: impl Read + 'a,
        options: &TraceOptions,
        notes: &mut Vec<String>,
        watch: impl Fn(usize, usize) -> Result<()>,
    ) -> Result<Self> {
        let mut lines = Lines::new(decode::text(input, notes)?, options.skip_lines);
        let (mut shape, first_rows) = detect::shape(&mut lines, options, notes)?;

        let mut collector = Collector::default();
        let mut add = |number: u64, text: &[u8]| {
            let added = shape.parse(text).and_then(|run| collector.add(run, &watch));
            added.with_context(|| format!("line {number}"))
        };
        for (index, row) in first_rows.iter().enumerate() {
            match add(row.number, &row.text) {
                Err(error) if index == 0 => bail!("{error:#} ({IF_TITLE})"),
                added => added?,
            }
        }
        while let Some((number, text)) = lines.next_row()? {
            add(number, text)?;
        }
        watch(collector.requests.len(), collector.ids.len())?;
        if lines.markers() > 0 {
            let markers = count(lines.markers());
            notes.push(format!(
                "`*` marker lines are not requests: {markers} found"
            ));
        }
        Ok(collector.finish())
    }

    pub fn requests(&self) -> &[Request] {
        &self.requests
    }

    /// The number of distinct pages.
    pub fn pages(&self) -> usize {
        self.pages
    }
}

/// Gathers requests, with pages numbered in order of their first use until the end.
#[derive(Default)]
struct Collector {
    requests: Vec<Request>,
    ids: HashMap<u64, u32>,
}

impl Collector {
    fn add(&mut self, extent: Extent, watch: impl Fn(usize, usize) -> Result<()>) -> Result<()> {
        for page in extent.pages {
            ensure!(
                (self.requests.len() as u64) < MAX_REQUESTS && self.ids.len() < MAX_PAGES,
                "the trace passes the limit of {} requests or {} distinct pages",
                count(MAX_REQUESTS),
                count(MAX_PAGES as u64),
            );
            let room = self.requests.try_reserve(1).and(self.ids.try_reserve(1));
            room.context(TOO_LARGE)?;
            let unused = self.ids.len() as u32;
            let id = *self.ids.entry(page).or_insert(unused);
            self.requests.push(Request::new(id, extent.is_write));
            if self.requests.len().is_multiple_of(WATCH_INTERVAL) {
                watch(self.requests.len(), self.ids.len())?;
            }
        }
        Ok(())
    }

    /// Renumbers in ascending order, so that neighbours in the trace are neighbours in the file.
    fn finish(self) -> Trace {
        let Self { mut requests, ids } = self;
        let mut ascending: Vec<(u64, u32)> = ids.into_iter().collect();
        ascending.sort_unstable();
        let pages = ascending.len();
        let mut ranks = vec![0; pages];
        for (rank, (_, id)) in ascending.into_iter().enumerate() {
            ranks[id as usize] = rank as u32;
        }
        for request in &mut requests {
            *request = Request::new(ranks[request.page() as usize], request.is_write());
        }
        requests.shrink_to_fit();
        Trace { requests, pages }
    }
}
