//! The library, tested through its public API.
#![allow(clippy::unwrap_used)]

mod recipes;
