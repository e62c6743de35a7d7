//! `pagepool verify`: checks every page of a file.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use pagepool::Inspector;

use super::Damaged;
use crate::output::{self, count, counted};

#[derive(Args, Debug)]
pub struct Options {
    /// A page file that no pool has open
    file: PathBuf,
}

pub fn run(options: &Options) -> Result<()> {
    let file = Inspector::open(&options.file)?;
    for page in file.pending_repairs() {
        output::note(format!(
            "page {page} is torn, and the next open will repair it"
        ));
    }
    if let maps @ 1.. = file.pending_allocation_repairs() {
        let maps = counted(maps as u64, "allocation map");
        output::note(format!(
            "the next open will rewrite one copy of {maps}; nothing is lost"
        ));
    }

    let mut damaged = 0;
    for (_, error) in file.damaged_pages() {
        damaged += 1;
        output::print(error)?;
    }
    let live = counted(file.live_pages(), "page");
    ensure!(
        damaged == 0,
        Damaged(format!("{} of {live} damaged", count(damaged)))
    );
    output::print(format!("{live} checked, none damaged"))
}
