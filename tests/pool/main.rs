//! The pool through its public API.

#[path = "../support/mod.rs"]
mod support;

mod isolated;
#[macro_use]
mod rig;
mod vast;
mod watchdog;

mod abandoned_tasks;
mod async_calls;
mod barriers;
mod basics;
mod callbacks;
mod calls;
mod configuration;
mod contention;
mod deleting;
mod everything;
mod file_races;
mod files;
mod flushing;
mod foreign_code;
#[cfg(unix)]
mod forking;
mod free_ids;
mod futures;
mod hazards;
mod latches;
mod many_threads;
mod misses;
mod misuse;
mod model;
mod observing;
mod one_route;
mod owned;
mod read_ahead;
mod read_mostly;
mod read_only;
mod refused_shrinks;
mod resizing;
mod stacked;
mod wakers;
mod warm_restart;
