//! Starts threads together and times them.

use std::panic::resume_unwind;
use std::sync::RwLock;
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result};

/// Runs `work(index, start)` on `threads` threads, the caller's among them. None begins before all
/// exist, which is at `start`. Returns `start` and each thread's result.
pub fn run<T: Send>(
    threads: usize,
    work: impl Fn(usize, Instant) -> Result<T> + Sync,
) -> Result<(Instant, Vec<T>)> {
    // Unlike a barrier, this lets the others go if a thread cannot be started.
    let gate = RwLock::new(None);
    let join_in = |index| {
        let start = gate.read().ok().and_then(|start| *start);
        work(index, start.context("the run was called off")?)
    };
    thread::scope(|scope| {
        let mut closed_gate = gate.write().expect("nobody else has used the gate");
        let spawn = |index| thread::Builder::new().spawn_scoped(scope, move || join_in(index));
        let others: Result<Vec<_>, _> = (1..threads).map(spawn).collect();
        let others = others.with_context(|| format!("cannot start {threads} threads"))?;
        let start = *closed_gate.insert(Instant::now());
        drop(closed_gate);

        let mut results = vec![work(0, start)?];
        for other in others {
            results.push(other.join().unwrap_or_else(|panic| resume_unwind(panic))?);
        }
        Ok((start, results))
    })
}
