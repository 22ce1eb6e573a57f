//! Tests the library through its public API.
#![allow(clippy::unwrap_used)]

mod recipes;
