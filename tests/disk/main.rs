//! The page file, its crash safety and the scheduler, through the public API.

#[path = "../support/mod.rs"]
mod support;

mod background;
mod backup;
mod batches;
mod bytes;
mod checkpoints;
mod child;
mod commit_cuts;
mod commits;
mod common;
mod crash_model;
mod damage;
mod failed_writes;
mod format;
mod hazards;
mod log_hook;
mod opening;
mod plain;
mod power_cuts;
mod prefetch;
mod repairs;
mod sharing;
mod spec;
mod trim;
