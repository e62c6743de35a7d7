//! Storages for tests, built on the public `Storage` trait.

// Each test binary uses its own part of this.
#![allow(dead_code, unused_imports)]

mod faulty_disk;
mod sim_disk;

pub use faulty_disk::{Call, Fault, FaultyDisk, Op, Stall};
pub use sim_disk::{Event, Image, PowerCuts, SECTOR, SimDisk};

use std::time::{Duration, Instant};

/// Long enough that only a hang exceeds it, on however busy a machine.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Waits for something that another thread is about to bring about.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "never happened: {what}");
        std::thread::sleep(Duration::from_micros(200));
    }
}
