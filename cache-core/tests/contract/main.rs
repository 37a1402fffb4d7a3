//! The cache's promises, through its public interface.

mod basics;
