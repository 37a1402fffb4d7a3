//! The cache's promises, through its public interface.

mod basics;
mod builder;
mod callbacks;
mod crowds;
mod entries;
mod fixtures;
mod goals;
mod interruptions;
mod loads;
mod lying_keys;
mod map;
mod reclamation;
mod references;
mod size;
mod time;
