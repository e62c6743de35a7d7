//! The page file, its crash safety and the scheduler, through the public API.

#[path = "../support/mod.rs"]
mod support;
