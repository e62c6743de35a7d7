//! The engines in `examples`, run on the pool.

#[path = "../../examples/redb/backend.rs"]
mod backend;
#[path = "../../examples/wal/bank.rs"]
mod bank;
#[path = "../../examples/btree/tree.rs"]
mod tree;

mod btree;
mod redb_on_pool;
mod victim;
mod wal;
