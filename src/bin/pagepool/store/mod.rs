//! Where a replay keeps its pages. A store outlives the pools that are opened on it.

mod byteless;
mod memory;
mod scratch;

use std::path::PathBuf;
use std::sync::Arc;
use std::{env, fmt};

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, ValueEnum};
use indicatif::HumanBytes;
use pagepool::{BufferPool, Builder, FileOptions};

pub use self::byteless::open_byteless;
use self::memory::Memory;
use self::scratch::Scratch;
use crate::args::UsageError;
use crate::output::{self, counted};
use crate::system::available_memory;

/// Pages are created and written this many at a time.
const CREATION_BATCH: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum StoreKind {
    /// A scratch file, through the kernel's cache
    File,
    /// A scratch file, with direct I/O
    Direct,
    /// Memory, in the same format as a file
    Memory,
    /// Nowhere: I/O is only counted
    None,
}

impl fmt::Display for StoreKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let value = self.to_possible_value().ok_or(fmt::Error)?;
        f.write_str(value.get_name())
    }
}

#[derive(Args, Debug)]
pub struct StoreOptions {
    /// Bytes in a page [default: 4096, or 512 with --store none]
    #[arg(long, value_name = "BYTES", value_parser = page_size)]
    page_size: Option<usize>,

    /// Where the scratch file goes [default: the system's temporary directory]
    #[arg(long, value_name = "DIR")]
    scratch_dir: Option<PathBuf>,

    /// Protect writes against tearing, as a pool does by default
    #[arg(long)]
    doublewrite: bool,
}

/// The pool would refuse a wrong size too, but only once the trace has been read.
fn page_size(text: &str) -> Result<usize, &'static str> {
    let is_valid = |size: &usize| size.is_power_of_two() && (512..=65_536).contains(size);
    let size = text.parse().ok().filter(is_valid);
    size.ok_or("give a power of two from 512 to 65536")
}

enum Backing {
    File(Scratch),
    Memory(Arc<Memory>),
    None,
}

/// The place for a trace's pages.
pub struct Store {
    kind: StoreKind,
    backing: Backing,
    page_size: usize,
    doublewrite: bool,
    /// The bytes that were free at the start, where the system tells.
    room: Option<u64>,
    pages: usize,
}

impl Store {
    pub fn new(kind: StoreKind, options: &StoreOptions) -> Result<Self> {
        let is_file = matches!(kind, StoreKind::File | StoreKind::Direct);
        ensure!(
            is_file || options.scratch_dir.is_none(),
            UsageError("--scratch-dir needs --store file or --store direct")
        );
        ensure!(
            kind != StoreKind::None || !options.doublewrite,
            UsageError("--doublewrite needs a --store that keeps bytes")
        );
        let (backing, room, page_size) = match kind {
            StoreKind::File | StoreKind::Direct => {
                let directory = options.scratch_dir.clone().unwrap_or_else(env::temp_dir);
                let scratch = Scratch::create(directory)?;
                let room = scratch.room();
                (Backing::File(scratch), room, 4096)
            }
            StoreKind::Memory => (Backing::Memory(Arc::default()), available_memory(), 4096),
            // No count depends on the size, and small pages let a large pool be tried anywhere.
            StoreKind::None => (Backing::None, None, 512),
        };
        Ok(Self {
            kind,
            backing,
            page_size: options.page_size.unwrap_or(page_size),
            doublewrite: options.doublewrite,
            room,
            pages: 0,
        })
    }

    pub fn kind(&self) -> StoreKind {
        self.kind
    }

    pub fn has_doublewrite(&self) -> bool {
        self.doublewrite
    }

    /// Fails if `pages` would not fit.
    pub fn check_room(&self, pages: usize) -> Result<()> {
        // The format adds a header, the doublewrite area and allocation maps.
        let bytes = pages as u64 * self.page_size as u64;
        let needed = bytes + bytes / 512 + (8 << 20);
        let Some(room) = self.room.filter(|&room| room < needed) else {
            return Ok(());
        };
        let place = match &self.backing {
            Backing::File(scratch) => {
                format!("a scratch file in {}", scratch.directory().display())
            }
            _ => "memory".into(),
        };
        bail!(
            "{place} has room for {}, but {} of the trace would need {}: use --store none, a \
             smaller --page-size or another --scratch-dir",
            HumanBytes(room),
            counted(pages as u64, "page"),
            HumanBytes(needed),
        )
    }

    /// Writes pages `0..pages`, so that a later miss has real bytes to read and check.
    pub fn create_pages(&mut self, pages: usize) -> Result<()> {
        self.pages = pages;
        if self.kind == StoreKind::None {
            return Ok(());
        }
        let progress = output::progress("creating pages", pages as u64);
        let builder = BufferPool::builder().frames(CREATION_BATCH).instances(1);
        let pool = self.open_with(builder.background_writer(false), false)?;
        for number in 0..pages {
            // Not zeros, which some file systems and devices do not store.
            pool.new_page()?.fill(number as u8 | 1);
            if (number + 1).is_multiple_of(CREATION_BATCH) {
                pool.flush_all()?;
                progress.inc(CREATION_BATCH as u64);
            }
        }
        Ok(pool.close()?)
    }

    /// An empty pool over the pages.
    pub fn open(&self, builder: Builder) -> Result<BufferPool> {
        self.open_with(builder, self.doublewrite)
    }

    fn open_with(&self, builder: Builder, doublewrite: bool) -> Result<BufferPool> {
        let options = FileOptions::new().doublewrite(doublewrite);
        let options = options.direct_io(self.kind == StoreKind::Direct);
        let builder = builder.page_size(self.page_size).file_options(options);
        Ok(match &self.backing {
            Backing::File(scratch) => match builder.open(scratch.path()) {
                // The path would mean nothing to the user.
                Err(pagepool::Error::Open { problem, .. }) => {
                    return Err(problem).with_context(|| scratch::failure(scratch.directory()));
                }
                pool => pool?,
            },
            Backing::Memory(memory) => builder.open_storage(Arc::clone(memory))?,
            Backing::None => open_byteless(builder, self.pages as u64)?,
        })
    }
}
