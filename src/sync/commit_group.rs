//! Group commit: one of the threads that checkpoint together does the work of all.
//!
//! A round serves those who came before it began. Those whom it served tend to come again at once,
//! so the next round waits a little for them: without that they would split into two alternating
//! groups, and each would sit out the other's round.

use std::time::{Duration, Instant};

use super::{Condvar, Mutex, MutexGuard};

/// The wait for company is at most this fraction of the last round's time, and at most the limit.
const GATHER_DIVISOR: u32 = 4;
const MAX_GATHER: Duration = Duration::from_millis(2);

#[derive(Default)]
pub(crate) struct CommitGroup {
    state: Mutex<State>,
    all_came: Condvar,
    round_ended: Condvar,
}

#[derive(Default)]
struct State {
    /// Counts of rounds.
    begun: u64,
    ended: u64,
    /// The last round that left nothing to do.
    complete: u64,
    has_leader: bool,
    /// The members of the next round so far, and how many there may be.
    members: usize,
    expected: usize,
    patience: Duration,
}

/// The duty to run a round. Dropping it ends that, unfinished unless it was told otherwise.
pub(crate) struct Round<'a> {
    group: &'a CommitGroup,
    members: usize,
    began: Instant,
    is_complete: bool,
}

/// What a caller has to do.
pub(crate) enum Role<'a> {
    /// It must wait for no latch before it ends the round: a member may hold that.
    Leader(Round<'a>),
    /// Nothing: a round that began after the call is complete.
    Served,
    /// Its round failed or met a latch, so it works alone.
    Unserved,
}

impl CommitGroup {
    pub(crate) fn join(&self) -> Role<'_> {
        let mut state = self.state.lock();
        let round = state.begun + 1;
        state.members += 1;
        if state.has_leader && state.members == state.expected {
            self.all_came.notify_one();
        }
        while state.has_leader && state.ended < round {
            state = self.round_ended.wait(state);
        }
        if state.complete >= round {
            return Role::Served;
        } else if state.ended >= round {
            return Role::Unserved;
        }
        state.has_leader = true;
        state = self.gather(state);
        state.begun = round;
        Role::Leader(Round {
            group: self,
            members: std::mem::take(&mut state.members),
            began: Instant::now(),
            is_complete: false,
        })
    }

    fn gather<'a>(&self, mut state: MutexGuard<'a, State>) -> MutexGuard<'a, State> {
        let start = Instant::now();
        while state.members < state.expected
            && !cfg!(loom)
            && let Some(left) = state.patience.checked_sub(start.elapsed())
        {
            state = self.all_came.wait_at_most(state, left);
        }
        state
    }
}

impl Round<'_> {
    pub(crate) fn complete(mut self) {
        self.is_complete = true;
    }
}

impl Drop for Round<'_> {
    fn drop(&mut self) {
        let mut state = self.group.state.lock();
        (state.ended, state.has_leader) = (state.begun, false);
        if self.is_complete {
            state.complete = state.ended;
        }
        state.expected = self.members + state.members;
        state.patience = (self.began.elapsed() / GATHER_DIVISOR).min(MAX_GATHER);
        let has_company = state.expected > 1;
        drop(state);
        if has_company {
            self.group.round_ended.notify_all();
        }
    }
}

#[cfg(all(test, loom))]
mod models {
    use std::sync::Arc;

    use super::{CommitGroup, Role};
    use crate::sync::{Mutex, thread};

    #[test]
    fn a_member_is_served_only_by_a_complete_round_that_began_after_it_came() {
        let mut model = loom::model::Builder::new();
        model.preemption_bound.get_or_insert(2);
        model.check(|| {
            let shared = Arc::new((CommitGroup::default(), Mutex::new(0), Mutex::new(0)));
            let commit = move |fails: bool| {
                let (group, changed, saved) = &*shared;
                let own = {
                    let mut changed = changed.lock();
                    *changed += 1;
                    *changed
                };
                match group.join() {
                    Role::Leader(round) if !fails => {
                        let covered = *changed.lock();
                        *saved.lock() = covered;
                        round.complete();
                    }
                    Role::Served => assert!(*saved.lock() >= own),
                    Role::Leader(_) | Role::Unserved => {}
                }
            };
            for fails in [false, true] {
                let commit = commit.clone();
                thread::spawn(move || commit(fails));
            }
            commit(false);
        });
    }
}
