//! Turns results into text for the terminal and into `report.html`.
//!
//! The HTML report is a single file that has no script and fetches nothing, so it can be passed on
//! or archived by itself.

pub mod campaign;
pub mod comparison;
mod html;
mod numbers;
mod overview;
mod plot;
mod run;
mod summary;

pub use numbers::number;
pub use summary::summary;
