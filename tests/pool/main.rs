//! The pool through its public API.

mod basics;
