//! The cache's promises, through its public interface.

mod basics;
mod builder;
mod callbacks;
mod fixtures;
mod loads;
mod map;
mod reclamation;
mod references;
mod size;
mod time;
