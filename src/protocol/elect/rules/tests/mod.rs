//! The rules against the paper: by its example, by its conditions under seeded faults, and by what they cost.

mod paper;
mod reconciliation;
mod simulation;
mod toy;
mod world;
