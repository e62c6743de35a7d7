//! Storing the summary and the maps.
//!
//! 1. Sync: a map calls a page written, and the summary counts a group or retires a record, only
//!    once what that rests on is durable.
//! 2. Write the first copies and sync. The second copies still hold what was stored last.
//! 3. Write the second copies and sync. Now either copy alone holds this.

use std::ops::{Deref, DerefMut};

use super::allocation::MapWords;
use super::channel::Channel;
use super::header::Header;
use super::mirror::{Mirrored, Side, Summary};
use crate::error::Result;
use crate::sync::{Condvar, Mutex};

/// What the storage holds of the mirrored blocks.
#[derive(Default)]
pub(super) struct Ledger {
    /// The last one that may have been stored. What it says is true either way.
    pub(super) summary: Summary,
    /// A commit has failed, so the copies of a block may differ.
    pub(super) in_doubt: bool,
    /// The groups whose maps a stored summary may count.
    pub(super) groups: u64,
    generation: u64,
    /// Copies that may be torn. Their twins must not be touched until they are rewritten.
    outdated: Vec<(Mirrored, Side)>,
}

impl Ledger {
    pub(super) fn new(summary: Summary, generation: u64, outdated: Vec<(Mirrored, Side)>) -> Self {
        Self {
            summary,
            in_doubt: false,
            groups: summary.groups,
            generation,
            outdated,
        }
    }

    /// Makes all finished writes durable, and then `summary` and `maps`. Safe to repeat after a
    /// failure.
    pub(super) fn commit(
        &mut self,
        channel: &Channel,
        header: &Header,
        summary: Summary,
        maps: &[(u64, MapWords)],
    ) -> Result<()> {
        self.catch_up(channel)?;
        self.generation += 1;
        let (mut first, mut second) = (Vec::new(), Vec::new());
        for (group, words) in maps {
            let map = Mirrored::map(header, *group, self.generation, words);
            if *group < self.groups {
                first.push(map.clone());
                second.push((map, Side::Second));
            } else {
                write(channel, &map, Side::First)?;
                write(channel, &map, Side::Second)?;
            }
        }
        channel.sync()?;

        self.groups = self.groups.max(summary.groups);
        if self.in_doubt || self.summary != summary {
            let copy = |side| summary.encode(header, self.generation, side);
            first.push(copy(Side::First));
            second.push((copy(Side::Second), Side::Second));
            self.summary = summary;
        }
        (first.iter()).try_for_each(|block| write(channel, block, Side::First))?;
        if !first.is_empty() {
            channel.sync()?;
            self.outdated = second;
            self.catch_up(channel)?;
            channel.sync()?;
        }
        self.groups = summary.groups;
        Ok(())
    }

    fn catch_up(&mut self, channel: &Channel) -> Result<()> {
        for (block, side) in &self.outdated {
            write(channel, block, *side)?;
        }
        self.outdated = Vec::new();
        Ok(())
    }
}

fn write(channel: &Channel, block: &Mirrored, side: Side) -> Result<()> {
    let written = block.write(&channel.device, side);
    written.map_err(|error| channel.write_error(None, error))
}

/// A lock on the ledger, whose waiters all leave as soon as another's commit has done their work.
pub(super) struct LedgerLock {
    /// `None` while a thread has it.
    ledger: Mutex<Option<Ledger>>,
    returned: Condvar,
}

pub(super) struct LedgerGuard<'a> {
    lock: &'a LedgerLock,
    ledger: Ledger,
}

impl LedgerLock {
    pub(super) fn new(ledger: Ledger) -> Self {
        Self {
            ledger: Mutex::new(Some(ledger)),
            returned: Condvar::default(),
        }
    }

    pub(super) fn lock(&self) -> LedgerGuard<'_> {
        self.lock_while(|| true).expect("it is always needed")
    }

    /// Waits for the ledger as long as it is `needed`.
    pub(super) fn lock_while(&self, needed: impl Fn() -> bool) -> Option<LedgerGuard<'_>> {
        let mut slot = self.ledger.lock();
        while needed() {
            if let Some(ledger) = slot.take() {
                return Some(LedgerGuard { lock: self, ledger });
            }
            slot = self.returned.wait(slot);
        }
        None
    }
}

impl Deref for LedgerGuard<'_> {
    type Target = Ledger;

    fn deref(&self) -> &Ledger {
        &self.ledger
    }
}

impl DerefMut for LedgerGuard<'_> {
    fn deref_mut(&mut self) -> &mut Ledger {
        &mut self.ledger
    }
}

impl Drop for LedgerGuard<'_> {
    fn drop(&mut self) {
        *self.lock.ledger.lock() = Some(std::mem::take(&mut self.ledger));
        self.lock.returned.notify_all();
    }
}
