//! Replays access logs through the real cache, for the `replay` and `replay-peers` tools.

mod amounts;
mod console;
mod curves;
mod format;
mod gdsf;
mod optimum;
mod peers;
mod run;
mod sizes;
mod text;
mod trace;

pub use console::{finish, percent, progress_bar};
pub use curves::{Curves, svg};
pub use format::{FormatName, LogOptions};
pub use gdsf::gdsf;
pub use optimum::Optimum;
pub use peers::{PeerRow, PeerTable};
pub use run::{Served, bounded, miss_cost, serve};
pub use sizes::Sizes;
pub use text::{InputError, STANDARD_INPUT};
pub use trace::Trace;
