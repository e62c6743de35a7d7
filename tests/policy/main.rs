//! The replacement policies, through the real pool.

mod custom;
mod default;
mod every_policy;
mod harness;
mod hints;
mod textbook;
mod traces;
