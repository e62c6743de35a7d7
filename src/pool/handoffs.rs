//! Pins that keep a loaded page until its task is polled.
//!
//! A loaded page is left unpinned, or such tasks could pin the whole pool. But a task whose page was
//! evicted before it ran gets the next one pinned, while those take at most a quarter of the pool.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::error::{Error, Result};
use crate::frame::{Frames, Loading, Owned, Pinned};
use crate::instance::Core;
use crate::sync::{Condvar, Mutex};

/// Bounds one wait for a task to be polled, since a guard may end meanwhile.
const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(100);
/// A pin this old gives way to another task: its future may be set aside or leaked.
const EXPIRES_AFTER: Duration = match cfg!(loom) {
    true => Duration::MAX,
    false => Duration::from_secs(1),
};

#[derive(Default)]
pub(super) struct Handoffs {
    pins: Mutex<Pins>,
    one_ended: Condvar,
}

#[derive(Default)]
struct Pins {
    by_ticket: BTreeMap<u64, (Instant, Owned<Pinned<'static>, Core>)>,
    last_ticket: u64,
}

impl Pins {
    fn expire(&mut self) {
        while let Some(oldest) = self.by_ticket.first_entry()
            && oldest.get().0.elapsed() >= EXPIRES_AFTER
        {
            oldest.remove();
        }
    }
}

/// Ends one of the pins when it is dropped.
pub(super) struct Ticket(Arc<Handoffs>, u64);

impl Drop for Ticket {
    fn drop(&mut self) {
        self.0.pins.lock().by_ticket.remove(&self.1);
        self.0.one_ended.notify_all();
    }
}

impl Handoffs {
    pub(super) fn try_pin(self: Arc<Self>, core: &Arc<Core>, page: &Loading<'_>) -> Option<Ticket> {
        let mut pins = self.pins.lock();
        pins.expire();
        if pins.by_ticket.len() >= core.free.capacity().div_ceil(4) {
            return None;
        }
        pins.last_ticket += 1;
        let (ticket, pin) = (pins.last_ticket, Owned::new(core.clone(), page.pin()));
        pins.by_ticket.insert(ticket, (Instant::now(), pin));
        drop(pins);
        Some(Ticket(self, ticket))
    }

    /// Runs a `demand` for a frame. `None`, after a wait, if these pins may be why it found none.
    pub(super) fn unless_in_the_way<T>(
        &self,
        demand: impl FnOnce() -> Result<T>,
    ) -> Result<Option<T>> {
        let there_were_some = !self.pins.lock().by_ticket.is_empty();
        match demand() {
            Err(Error::AllPinned { .. }) if self.wait_for_one() || there_were_some => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// Waits a little for a pin to end. False if there is none.
    fn wait_for_one(&self) -> bool {
        let pins = self.pins.lock();
        let any = !pins.by_ticket.is_empty();
        if any {
            self.one_ended.wait_at_most(pins, LOOK_AGAIN_AFTER).expire();
        }
        any
    }

    /// Whether a thread found the pool full only of these pins, or of guards that their tasks never
    /// hold across an `await`.
    pub(super) fn is_false_alarm(&self, error: &Error, pool: &Frames) -> bool {
        let pins = self.pins.lock();
        let holds = pool.holds() + pool.pending_writers();
        let of_callers = holds.saturating_sub(pins.by_ticket.len());
        matches!(error, Error::AllPinned { frames } if of_callers < *frames)
    }
}
