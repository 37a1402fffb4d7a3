//! Guava's and Caffeine's spec strings, as a way to fill in a builder.

mod options;
mod quantity;
mod spelling;

pub use options::{Spec, SpecError};
pub use quantity::{parse_count, parse_duration, scale};
pub use spelling::closest;
