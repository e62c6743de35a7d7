//! Replacement policies: which page leaves when a frame is needed.

mod clock_lru_k;
mod fifo;
mod kind;
mod lfu;
mod list;
mod lru;
mod lru_k;
mod ordered;
mod ranking;
mod residents;
mod second_chance;
mod slot;
mod source;
mod table;
mod two_q;

pub(crate) use clock_lru_k::{Clock, History, Stamp};
pub use kind::PolicyKind;
pub(crate) use residents::ResidentSource;
pub use residents::Residents;
pub use slot::Slot;
pub(crate) use source::PolicySource;
pub(crate) use table::Table;

use crate::page_id::PageId;

/// What the caller expects of a page that it asks for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Access {
    /// The page may well be used again.
    #[default]
    Normal,
    /// The page is one of many that are visited once, in order. The pool reads ahead, and the
    /// default policy evicts such pages before any other.
    Scan,
}

/// Why a page entered the pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Arrival {
    /// A caller missed it or created it. This is the page's first use.
    Demand(Access),
    /// It was loaded ahead of need, so its first use will be a hit. With [`Access::Scan`] this is
    /// a scan's read-ahead.
    Prefetch(Access),
}

/// Why a page left the pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Departure {
    /// Its frame was needed. The page may come back.
    Evicted,
    /// It was deleted or discarded, its file was detached, or it could not be read.
    Dropped,
}

/// Chooses the pages that one instance of a pool evicts.
///
/// Every method runs under the instance's lock, so it should be quick and must not call into the
/// pool. A policy has no fixed capacity, because frames move between instances and pools resize:
/// it holds the pages that it was given and has not been told to remove.
///
/// A policy only advises. The pool checks each victim, so a wrong answer costs hit rate, not data.
/// Methods that later releases add will have default bodies.
pub trait Policy: Send {
    /// `page` now lives in `slot`, which was vacant.
    fn admit(&mut self, slot: Slot, page: PageId, arrival: Arrival, residents: &Residents<'_>);

    /// The page in `slot` was used again.
    fn hit(&mut self, slot: Slot, access: Access, residents: &Residents<'_>);

    /// Names an [evictable](Residents::is_evictable) slot, without removing it.
    ///
    /// The pool may fail to take the page and ask again, or make other calls while it writes the
    /// page out. On `None` the pool looks for a victim itself.
    fn victim(&mut self, residents: &Residents<'_>) -> Option<Slot>;

    /// The page in `slot` is leaving, whether or not the policy chose it.
    fn remove(&mut self, slot: Slot, departure: Departure, residents: &Residents<'_>);

    /// Up to `limit` slots, pinned or not, in the order in which they would be evicted.
    ///
    /// The pool often asks for a few, to clean pages ahead of need, so the cost should follow
    /// `limit` and not the number of pages. With a `limit` below that number, a policy may stop
    /// early at pages that it does not expect to evict soon.
    fn eviction_order(&self, residents: &Residents<'_>, limit: usize) -> Vec<Slot>;
}
