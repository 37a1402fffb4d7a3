//! The models by topic, and what they are built from.

mod budget;
mod claims;
mod explore;
mod fixture;
mod loads;
mod notifications;
mod refresh;
mod seats;
mod table;
mod time;
