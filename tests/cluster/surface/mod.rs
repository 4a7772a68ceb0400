//! What users of release 0.1.0 can rely on is listed in `0.1.0.toml`, and is still there.

mod commands;
mod monitoring;
mod sql;

use serde::Deserialize;

use crate::support::{Cluster, Release};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Surface {
    command_lines: Vec<String>,
    while_running: Vec<commands::Use>,
    while_stopped: Vec<commands::Use>,
    configs: Vec<toml::Table>,
    sql: sql::Sql,
    http: monitoring::Http,
    json: monitoring::Json,
}

/// This proves the list.
#[test]
fn the_previous_release_has_all_that_is_listed() {
    assert_surface(Release::Previous);
}

#[test]
fn this_release_has_all_that_is_listed() {
    assert_surface(Release::Current);
}

fn assert_surface(release: Release) {
    let surface: Surface = toml::from_str(include_str!("0.1.0.toml")).unwrap();
    // Only `elect` heeds every setting.
    let cluster = Cluster::of_release(release, "elect", 1, "");
    commands::write_files(&cluster);
    commands::assert_accepted(&cluster, &surface.command_lines);
    commands::assert_uses(&cluster, &surface.while_running);
    commands::assert_configs(&cluster, &surface.configs);
    surface.sql.assert_present(&cluster);
    surface.json.assert_present_while_running(&cluster);
    surface.http.assert_present(&cluster);
    surface.json.assert_present_while_stopped(&cluster);
    commands::assert_uses(&cluster, &surface.while_stopped);
}
