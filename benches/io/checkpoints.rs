//! A checkpoint of contiguous pages that an earlier checkpoint has stored.

use std::os::unix::fs::FileExt;

use pagepool::BufferPool;

use crate::fixture::{PAGE, builder, page_file};
use crate::measure::{print_row, race, timed};
use crate::{Result, bare};

const PAGES: usize = 16_384;
const PAGES_A_BARE_WRITE: usize = 256;

fn checkpoint(pool: &BufferPool) -> Result<f64> {
    for number in 0..PAGES as u64 {
        pool.write(number.into())?[1] ^= 1;
    }
    timed(|| Ok(pool.checkpoint().map(|()| PAGES)?))
}

pub fn run() -> Result {
    for (mode, direct) in [("direct", true), ("buffered", false)] {
        let files = [page_file(PAGES, direct)?, page_file(PAGES, direct)?];
        let unprotected = builder(PAGES, direct, false).open(files[0].path())?;
        let protected = builder(PAGES, direct, true).open(files[1].path())?;
        let bare_file = bare::written_file(PAGES, PAGES_A_BARE_WRITE, direct)?;
        let memory = bare::memory(PAGES)?;
        let write_all = || {
            let length = PAGES_A_BARE_WRITE * PAGE;
            for (bytes, offset) in memory.chunks(length).zip((0..).step_by(length)) {
                bare_file.write_all_at(bytes, offset)?;
            }
            Ok(bare_file.sync_data().map(|()| PAGES)?)
        };
        let [bare, off, on] = race([
            &mut || timed(write_all),
            &mut || checkpoint(&unprotected),
            &mut || checkpoint(&protected),
        ])?;
        let work = |doublewrite| format!("Checkpoint of 64 MiB, {mode}, doublewrite {doublewrite}");
        let against = "`pwrite` of 1 MiB, one `fdatasync`";
        print_row(&work("off"), &off, against, &bare, Some(0.8));
        print_row(&work("on"), &on, "doublewrite off", &off, Some(0.4));
    }
    Ok(())
}
