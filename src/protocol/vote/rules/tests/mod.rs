//! The rules against the papers: by their examples, by exhausting three nodes, and by seeded faults on more.

mod appendix;
mod members;
mod model;
mod observer;
mod simulation;
mod world;
