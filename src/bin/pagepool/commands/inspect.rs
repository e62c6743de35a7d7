//! `pagepool inspect`: what a page file holds.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use pagepool::{Inspector, PageState};

use super::Damaged;
use crate::output::{self, count};
use crate::report;

/// More runs of free pages than this would bury the rest.
const LISTED_RUNS: usize = 20;
const BYTES_A_ROW: usize = 16;

#[derive(Args, Debug)]
pub struct Options {
    /// A page file that no pool has open
    file: PathBuf,

    /// Also show this page and its bytes
    #[arg(long, value_name = "N")]
    page: Option<u64>,
}

pub fn run(options: &Options) -> Result<()> {
    let file = Inspector::open(&options.file)?;
    let Some(number) = options.page else {
        return output::print(overview(&file));
    };
    let page = file.read_page(number)?;
    let state = match file.page_state(number) {
        PageState::Blank => "never written",
        _ if page.is_damaged() => "damaged",
        _ if file.pending_repairs().any(|torn| torn.number() == number) => {
            "torn; these are the bytes that will repair it"
        }
        _ => "intact",
    };
    let mut facts = vec![("page", number.to_string()), ("state", state.into())];
    facts.extend(
        file.page_offset(number)
            .map(|at| ("offset", at.to_string())),
    );
    facts.push(("LSN", page.lsn().to_string()));
    let parts = [
        overview(&file),
        report::facts(&facts),
        hex_dump(page.bytes()),
    ];
    output::print(parts.join("\n\n"))?;
    ensure!(
        !page.is_damaged(),
        Damaged(format!("page {number} is damaged"))
    );
    Ok(())
}

fn overview(file: &Inspector) -> String {
    let states = (0..file.page_count()).map(|number| file.page_state(number));
    let blank = states.filter(|&state| state == PageState::Blank).count();
    let free = file.page_count() - file.live_pages();
    report::facts(&[
        ("format version", file.format_version().to_string()),
        ("file id", file.file_id().to_string()),
        ("identity", format!("{:032x}", file.identity())),
        ("file size", format!("{} bytes", count(file.file_size()))),
        ("page size", format!("{} bytes", file.page_size())),
        ("usable size", format!("{} bytes", file.usable_size())),
        ("page count", count(file.page_count())),
        ("live pages", count(file.live_pages())),
        ("never written", count(blank as u64)),
        ("free pages", count(free) + &free_runs(file)),
        (
            "pages to repair",
            count(file.pending_repairs().count() as u64),
        ),
        (
            "maps to repair",
            count(file.pending_allocation_repairs() as u64),
        ),
    ])
}

/// The first free pages, as in ` (3, 7-9)`.
fn free_runs(file: &Inspector) -> String {
    let is_free = |number: &u64| file.page_state(*number) == PageState::Free;
    let mut free = (0..file.page_count()).filter(is_free).peekable();
    let mut runs = Vec::new();
    while let Some(first) = free.next() {
        if runs.len() == LISTED_RUNS {
            runs.push("...".into());
            break;
        }
        let mut last = first;
        while let Some(next) = free.next_if_eq(&(last + 1)) {
            last = next;
        }
        runs.push(match last - first {
            0 => first.to_string(),
            _ => format!("{first}-{last}"),
        });
    }
    match runs[..] {
        [] => String::new(),
        _ => format!(" ({})", runs.join(", ")),
    }
}

/// In the manner of `hexdump -C`: a `*` stands for repeats of the row above it.
fn hex_dump(bytes: &[u8]) -> String {
    let rows: Vec<&[u8]> = bytes.chunks(BYTES_A_ROW).collect();
    let mut lines = Vec::new();
    let mut offset = 0;
    for same in rows.chunk_by(|a, b| a == b) {
        let hex: String = same[0].iter().map(|byte| format!(" {byte:02x}")).collect();
        let shown = |&byte: &u8| match byte {
            b' '..=b'~' => char::from(byte),
            _ => '.',
        };
        let text: String = same[0].iter().map(shown).collect();
        lines.push(format!("{offset:04x} {hex}  |{text}|"));
        if same.len() > 1 {
            lines.push("*".into());
        }
        offset += same.len() * BYTES_A_ROW;
    }
    lines.push(format!("{:04x}", bytes.len()));
    lines.join("\n")
}
