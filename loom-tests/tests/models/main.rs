//! loom models of the pool's protocols, driven through its public API.
//!
//! `../../mutations.toml` names, for each model, a fault that it must catch.

mod announced;
mod capacity;
mod creation;
mod eviction;
mod futures;
mod growth;
mod latches;
mod misses;
mod removal;
mod rig;
mod saving;
mod slots;
mod table;
mod waiting;
