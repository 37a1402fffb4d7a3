//! Hearing of other nodes' writes, by `push` or by `poll`, and passing them on through the `inbox`.

mod inbox;
mod poll;
mod push;

pub(super) use self::inbox::Inbox;
pub(super) use self::poll::Poller;
pub(super) use self::push::{Coverage, Subscriptions};
