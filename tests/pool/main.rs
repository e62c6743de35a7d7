//! The pool through its public API.

#[path = "../support/mod.rs"]
mod support;

mod isolated;
#[macro_use]
mod rig;
mod watchdog;

mod basics;
mod callbacks;
mod configuration;
mod contention;
mod everything;
mod file_races;
mod files;
mod flushing;
mod futures;
mod hazards;
mod latches;
mod misses;
mod misuse;
mod model;
mod observing;
mod owned;
mod read_mostly;
mod resizing;
mod wakers;
mod warm_restart;
