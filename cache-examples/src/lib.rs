//! Whole programs, and the manual's code, run as tests.
