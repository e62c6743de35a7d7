//! The contestants, and how each is set up.

mod classic;
mod limits;
mod page_db;
mod pread;
mod quick_cache;

use anyhow::Result;
use pagepool::{BufferPool, Builder, FileId, FileOptions};

use crate::common::{BareLatch, PAGE_SIZE, Pages, stamp};
use crate::contestant::{Contestant, Fill};
use crate::disk::{self, Disk};

/// What a contestant starts with.
#[derive(Clone)]
pub struct Setup<'a> {
    pub frames: usize,
    pub disk: Disk,
    /// The pages that exist. They are on the disk too, if there is one.
    pub pages: u32,
    pub fill: Fill<'a>,
}

impl Setup<'_> {
    pub fn new(pages: u32, frames: usize, disk: Disk) -> Self {
        let fill = &stamp;
        Self {
            frames,
            disk,
            pages,
            fill,
        }
    }

    pub fn resident(pages: u32) -> Self {
        Self::new(pages, (pages as usize).next_multiple_of(1024), Disk::None)
    }

    fn filled<P: Pages>(&self, pages: P) -> P {
        (0..self.pages).for_each(|page| pages.create(page, self.fill));
        pages
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Keeps some of the pages in memory.
    Pool,
    /// Keeps none.
    Uncached,
    /// Keeps all, and has no disk.
    Latch,
    /// Keeps all, and has no latches either, so it only reads.
    Limit,
}

pub type Opened = Result<Box<dyn Contestant>>;

pub struct Peer {
    pub name: &'static str,
    pub kind: Kind,
    pub open: fn(&Setup<'_>) -> Opened,
}

impl Peer {
    const fn new(name: &'static str, kind: Kind, open: fn(&Setup<'_>) -> Opened) -> Self {
        Self { name, kind, open }
    }

    pub fn takes_part(&self, disk: &Disk, with_writes: bool) -> bool {
        match self.kind {
            Kind::Pool | Kind::Uncached => true,
            Kind::Latch => matches!(disk, Disk::None),
            Kind::Limit => matches!(disk, Disk::None) && !with_writes,
        }
    }
}

/// In the order that gives a peer the same colour in every chart.
pub static PEERS: [Peer; 9] = [
    Peer::new("pagepool", Kind::Pool, |it| pagepool(it, builder(it))),
    Peer::new("quick_cache", Kind::Pool, quick_cache::open),
    Peer::new("page-db", Kind::Pool, page_db::open),
    Peer::new("one-mutex", Kind::Pool, classic::open_single),
    Peer::new("sharded-mutex", Kind::Pool, classic::open_sharded),
    Peer::new("pread", Kind::Uncached, pread::open),
    Peer::new("bare-latch", Kind::Latch, bare_latch),
    Peer::new("raw-array", Kind::Limit, limits::raw_array),
    Peer::new("file-mapping", Kind::Limit, limits::file_mapping),
];

pub static BY_INSTANCES: [Peer; 3] = [
    Peer::new("pagepool, 1 instance", Kind::Pool, with_instances::<1>),
    Peer::new("pagepool, 4 instances", Kind::Pool, with_instances::<4>),
    Peer::new("pagepool, 16 instances", Kind::Pool, with_instances::<16>),
];

pub static BY_ROUTE: [Peer; 3] = [
    Peer::new("pagepool, at home", Kind::Pool, PEERS[0].open),
    Peer::new("pagepool, by table", Kind::Pool, by_table),
    Peer::new("bare-latch", Kind::Latch, bare_latch),
];

fn bare_latch(setup: &Setup<'_>) -> Opened {
    Ok(Box::new(setup.filled(BareLatch::new(setup.frames as u32))))
}

/// A pool whose hits go through its page table, as they do once its data has outgrown it.
fn by_table(setup: &Setup<'_>) -> Opened {
    let pool = builder(setup).open_storage(setup.disk.storage()?)?;
    let other = pool.attach_storage(FileId::MAX, setup.disk.storage()?, FileOptions::new())?;
    drop(other.new_page()?);
    pool.detach(FileId::MAX)?;
    filled_and_clean(setup, pool)
}

/// The defaults, but for doublewrite: no peer protects its writes against tearing.
pub fn builder(setup: &Setup<'_>) -> Builder {
    let options = FileOptions::new().doublewrite(false);
    let builder = BufferPool::builder().page_size(PAGE_SIZE);
    (builder.frames(setup.frames)).file_options(options.direct_io(setup.disk.is_direct()))
}

fn with_instances<const N: usize>(setup: &Setup<'_>) -> Opened {
    pagepool(setup, builder(setup).instances(N))
}

fn pagepool(setup: &Setup<'_>, builder: Builder) -> Opened {
    let pool = match setup.disk.is_file() {
        true => builder.open(disk::scratch()?)?,
        false => builder.open_storage(setup.disk.storage()?)?,
    };
    filled_and_clean(setup, pool)
}

fn filled_and_clean(setup: &Setup<'_>, pool: BufferPool) -> Opened {
    let pool = setup.filled(pool);
    pool.checkpoint()?;
    Ok(Box::new(pool))
}
