//! Black-box tests: real `pgchorus` processes on real PostgreSQL servers, seen only through their sockets.
//!
//! They form one binary, so that they link once and most can share a cluster. `PROTOCOL` names the protocol to
//! run them under, if not the default.

mod anomalies;
mod bad_input;
mod bulk;
mod cancel;
mod command_line;
mod conflicts;
mod containment;
mod copies;
mod crash_windows;
mod damage;
mod demo;
mod differential;
mod driver;
mod dumps;
mod elect;
mod entrance;
mod evictions;
mod faults;
mod flushes;
mod generator;
mod install;
mod large_objects;
mod logins;
mod maintenance;
mod majority;
mod membership;
mod one_database;
mod operations;
mod pgbench;
mod plain;
mod publications;
mod rejoin;
mod repair;
mod routines;
mod scenarios;
mod sessions;
mod support;
mod surface;
mod trials;
mod upgrades;
mod verify;
mod vote;
mod watching;
