//! The built-in policies, by name.

use std::fmt;
use std::str::FromStr;

use super::Policy;
use super::clock_lru_k::{self, ClockLruK};
use super::fifo::Fifo;
use super::lfu::Lfu;
use super::lru::Lru;
use super::lru_k::{LruK, Newcomers};
use super::ordered::Ordered;
use super::second_chance::SecondChance;
use super::two_q::TwoQ;
use crate::error::{Error, Result};

/// Bounds the memory that the exact policies keep for a page.
const MAX_EXACT_K: usize = 64;

/// A built-in replacement policy.
///
/// The default, [`CLOCK_LRU_K`](Self::CLOCK_LRU_K), takes no lock on a hit, and later releases may
/// tune its choices. The others are exact textbook policies: they lock their instance on every hit
/// and ignore hints.
///
/// ```
/// use pagepool::PolicyKind;
///
/// let kind = "lru-k".parse::<PolicyKind>()?.with_k(3)?;
/// assert_eq!(kind, PolicyKind::LRU_K.with_k(3)?);
/// assert_eq!((kind.to_string().as_str(), kind.k()), ("lru-k", Some(3)));
/// # Ok::<(), pagepool::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum PolicyKind {
    /// `clock-lru-k`: a clock over each page's last K uses, with a memory of evicted pages.
    #[non_exhaustive]
    ClockLruK {
        /// How many uses of a page count: 1 to 4.
        k: usize,
    },
    /// `lru`: evicts the least recently used page.
    Lru,
    /// `fifo`: evicts the page that was loaded earliest.
    Fifo,
    /// `clock`: evicts the first page under the hand that was not used since the hand last passed.
    Clock,
    /// `2q`: evicts the oldest page that was used once, or else the least recently used page.
    TwoQ,
    /// `lfu`: evicts the page with the fewest uses since loading, the least recent on a tie.
    Lfu,
    /// `lru-k`: evicts the page whose K-th most recent use is oldest. Pages with fewer than K uses
    /// go first, earliest loaded first.
    #[non_exhaustive]
    LruK {
        /// Which use decides: 1 to 64.
        k: usize,
    },
    /// `lru-k-recent`: as `lru-k`, but pages with fewer than K uses go least recently used first.
    #[non_exhaustive]
    LruKRecent {
        /// Which use decides: 1 to 64.
        k: usize,
    },
}

impl PolicyKind {
    /// `clock-lru-k` with K = 4: the default.
    pub const CLOCK_LRU_K: Self = Self::ClockLruK {
        k: clock_lru_k::MAX_K,
    };

    /// `lru-k` with K = 2.
    pub const LRU_K: Self = Self::LruK { k: 2 };

    /// `lru-k-recent` with K = 2.
    pub const LRU_K_RECENT: Self = Self::LruKRecent { k: 2 };

    /// Every built-in policy, the default first.
    pub const ALL: &[Self] = &[
        Self::CLOCK_LRU_K,
        Self::Lru,
        Self::Fifo,
        Self::Clock,
        Self::TwoQ,
        Self::Lfu,
        Self::LRU_K,
        Self::LRU_K_RECENT,
    ];

    /// The policy's K, if it has one.
    pub fn k(self) -> Option<usize> {
        match self {
            Self::ClockLruK { k } | Self::LruK { k } | Self::LruKRecent { k } => Some(k),
            _ => None,
        }
    }

    /// The same policy with another K.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidConfig`] if the policy has no K, or `k` is out of its range.
    pub fn with_k(self, k: usize) -> Result<Self> {
        let (kind, max) = match self {
            Self::ClockLruK { .. } => (Self::ClockLruK { k }, clock_lru_k::MAX_K),
            Self::LruK { .. } => (Self::LruK { k }, MAX_EXACT_K),
            Self::LruKRecent { .. } => (Self::LruKRecent { k }, MAX_EXACT_K),
            _ => return Err(Error::config("k", format!("policy {self} takes no K"))),
        };
        if !(1..=max).contains(&k) {
            let reason = format!("policy {self} takes a K from 1 to {max}, not {k}");
            return Err(Error::config("k", reason));
        }
        Ok(kind)
    }

    /// A policy for one instance.
    pub(crate) fn build(self) -> Result<Box<dyn Policy>> {
        // A caller can reach `k` through a `&mut` pattern.
        if let Some(k) = self.k() {
            self.with_k(k)?;
        }
        Ok(match self {
            Self::ClockLruK { k } => Box::new(ClockLruK::new(k)),
            Self::Lru => Box::new(Ordered(Lru::default())),
            Self::Fifo => Box::new(Ordered(Fifo::default())),
            Self::Clock => Box::new(SecondChance::default()),
            Self::TwoQ => Box::new(Ordered(TwoQ::default())),
            Self::Lfu => Box::new(Ordered(Lfu::default())),
            Self::LruK { k } => Box::new(Ordered(LruK::new(k, Newcomers::ByFirstUse))),
            Self::LruKRecent { k } => Box::new(Ordered(LruK::new(k, Newcomers::ByLastUse))),
        })
    }

    /// Whether hits go to [`Policy::hit`] under the instance's lock, not to the pool's clock.
    pub(crate) fn locks_on_hit(self) -> bool {
        !matches!(self, Self::ClockLruK { .. })
    }

    fn name(self) -> &'static str {
        match self {
            Self::ClockLruK { .. } => "clock-lru-k",
            Self::Lru => "lru",
            Self::Fifo => "fifo",
            Self::Clock => "clock",
            Self::TwoQ => "2q",
            Self::Lfu => "lfu",
            Self::LruK { .. } => "lru-k",
            Self::LruKRecent { .. } => "lru-k-recent",
        }
    }
}

impl Default for PolicyKind {
    fn default() -> Self {
        Self::CLOCK_LRU_K
    }
}

/// The policy's name, without its K.
impl fmt::Display for PolicyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// Parses a policy's name, in any case. A policy that has a K gets its default one.
impl FromStr for PolicyKind {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let kinds = Self::ALL.iter().copied();
        let named = |kind: &Self| kind.name().eq_ignore_ascii_case(name);
        kinds.clone().find(named).ok_or_else(|| {
            let known = kinds.map(Self::name).collect::<Vec<_>>().join(", ");
            Error::config("policy", format!("{name:?} is not one of {known}"))
        })
    }
}
