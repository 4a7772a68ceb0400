//! An operator's tasks, each as docs/operations.md gives it.

mod backups;
mod changes;
mod connections;
mod disk;
mod majors;
mod monitoring;
mod setup;
mod witness;

use crate::support::{Load, Machine};

/// Founds a cluster on the first machine, with the table for a [`Load`], and has the others join it.
fn assemble<const COUNT: usize>(mut machines: [Machine; COUNT]) -> [Machine; COUNT] {
    let (founder, others) = machines.split_first_mut().unwrap();
    founder.backend().run(Load::TABLE);
    founder.found();
    others.iter_mut().for_each(|machine| machine.join(founder, &[]));
    machines
}
