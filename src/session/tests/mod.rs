//! Tests a session with no database, no cluster and no clock: models stand in for all three, and a seed orders them.

mod cluster;
mod examples;
mod postgres;
mod properties;
mod script;
mod transcript;
mod world;
