//! A deterministic simulation of the real kernel: machines that share a bucket, on one thread and
//! a paused clock, with every choice drawn from one seed.
//!
//! | file | job |
//! | --- | --- |
//! | `seeds`, `turns`, `expiry`, `sole_writer`, `streaming`, `power_cuts`, `survivors`, `races` | the tests |
//! | `world`, `machine` | one run; its machines, and the life and death of their processes |
//! | `client`, `transaction` | what a process does, and what it may be told |
//! | `store`, `disk`, `platter` | the faults |
//! | `image`, `model`, `bucket` | what is true, kept apart from the kernel |
//! | `settle` | what must hold once the faults stop |
//!
//! `GRAFT_SEEDS=7` or `GRAFT_SEEDS=0..100000` chooses the seeds. A single seed prints its trace.

mod bucket;
mod client;
mod dice;
mod disk;
mod expiry;
mod image;
mod machine;
mod model;
mod platter;
mod power_cuts;
mod races;
mod seeds;
mod settle;
mod sole_writer;
mod store;
#[cfg(feature = "cli")]
mod streaming;
mod survivors;
mod transaction;
mod turns;
mod world;
