//! Turns a hang into a failure that names it.

use std::io::{self, Write};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::{process, thread};

use crate::support::PATIENCE;

/// Aborts the process if it is neither fed nor dropped for a long time.
pub struct Watchdog(Sender<()>);

impl Watchdog {
    /// Watches the calling thread.
    pub fn start() -> Self {
        let name = thread::current().name().unwrap_or("a thread").to_owned();
        let (sender, meals) = mpsc::channel();
        thread::spawn(move || {
            loop {
                // Longer, so that a wait with a message of its own fails first.
                match meals.recv_timeout(PATIENCE * 3) {
                    Ok(()) => {}
                    Err(RecvTimeoutError::Disconnected) => return,
                    Err(RecvTimeoutError::Timeout) => break,
                }
            }
            // `eprintln!` would be captured, and lost in the abort.
            let _ = writeln!(io::stderr(), "HANG: `{name}` is stuck");
            // Those that it waits for are about to report too.
            thread::sleep(PATIENCE / 10);
            process::abort();
        });
        Self(sender)
    }

    /// Tells that the thread has made progress.
    pub fn feed(&self) {
        let _ = self.0.send(());
    }
}
