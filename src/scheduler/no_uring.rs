//! Stands in for io_uring on systems that lack it.

use std::io;

use super::queue::Queue;

/// Cannot be made, so no queue is ever served by a ring.
pub(super) enum Doorbell {}

impl Doorbell {
    pub(super) fn ring(&self) {
        match *self {}
    }
}

pub(super) fn probe() -> io::Result<Doorbell> {
    Err(io::ErrorKind::Unsupported.into())
}

pub(super) fn serve(_: &Queue, doorbell: &Doorbell) -> io::Result<()> {
    match *doorbell {}
}
