//! Reaching the servers. Nothing here knows of caches, and all but the `shortcut` runs on the I/O thread.
//!
//! A `deployment` is what the caches with one `location` share: it finds the primaries, by asking the
//! `cluster` or a `sentinel` if need be, and sends each request to the right `server`. That has a few
//! multiplexed connections, one of which is its `tracker` of changes.

mod cluster;
mod connection;
mod deployment;
mod errors;
mod info;
mod location;
mod sentinel;
mod server;
mod shortcut;
mod tracker;

pub(super) use self::cluster::slot_of;
pub(super) use self::deployment::{Answers, Deployment, Marks, Request, Survey};
pub(super) use self::info::Position;
pub(super) use self::location::{Location, Topology};
pub(super) use self::server::Server;
pub(super) use self::tracker::{Listener, Tracker};
