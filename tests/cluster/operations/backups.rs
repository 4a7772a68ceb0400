//! Physical backups: as the start of a member, of a new cluster, and of a plain server.

use std::fs;

use super::assemble;
use crate::support::{Load, Machine, converge};

fn restore(name: &'static str, of: &Machine) -> Machine {
    let mut machine = Machine::without_server(name);
    machine.take_base_backup(of);
    machine.start_server();
    machine
}

#[test]
fn a_new_node_starts_from_a_backup_and_catches_up_from_the_log() {
    let [mut first, second] = assemble(["db1", "db2"].map(Machine::new));
    first.client().run("create database other");
    let load = Load::on([first.client(), second.client()]);
    let mut third = restore("db3", &second);
    let file = third.backend().run("select pg_relation_filenode('entry')");
    first.client().run("alter table entry add extra int; create role later");
    load.await_progress();

    let stranger = Machine::new("db4");
    stranger.is_refused(&mut stranger.join_command(&first, &["--from-backup"]), "no backup of a member");
    third.join(&first, &["--from-backup"]);
    let written = Load::on([third.client()]).stop() + load.stop();
    third.client().sees(Load::COUNT, &written.to_string());
    third.backend().sees("select pg_relation_filenode('entry')", &file);
    assert!(first.operate(&["verify"]).contains("identical (members: 3"));

    // The same rebuilds a member, once an operator has said so.
    first.stop();
    first.stop_server();
    first.take_base_backup(&third);
    first.start_server();
    second.client().run("insert into entry (note) values ('meanwhile')");
    first.operate(&["join", "--from-backup"]);
    first.run();
    first.await_vote();
    first.client().run("insert into entry (note) select 'again' from generate_series(1, 30)");
    converge(&mut [&first, &second, &third].map(Machine::backend)).unwrap();
    assert!(!first.has_taken_full_copy() && !third.has_taken_full_copy());
}

#[test]
fn a_server_that_was_restored_in_place_does_not_rejoin_by_itself() {
    let [first, mut second, _third] = assemble(["db1", "db2", "db3"].map(Machine::new));
    let backup = Machine::without_server("shelf");
    backup.take_base_backup(&second);
    first.client().run("insert into entry (note) values ('after the backup')");
    second.stop();
    second.stop_server();
    fs::remove_dir_all(second.pgdata()).unwrap();
    fs::rename(backup.pgdata(), second.pgdata()).unwrap();
    second.start_server();

    second.is_refused(&mut second.command(&["run"]), "restored from a backup");
    second.backend().sees("select count(*) from entry", "0");
    second.operate(&["join", "--from-backup"]);
    second.run();
    second.await_vote();
    second.client().sees("select count(*) from entry", "1");
}

#[test]
fn a_point_in_time_becomes_a_plain_server_or_a_new_cluster() {
    let [first, mut second] = assemble(["db1", "db2"].map(Machine::new));
    let archive = second.sandbox.path("").display().to_string();
    second.add_to_server_config(&format!("archive_mode = on\narchive_command = 'cp %p {archive}/%f'"));
    second.stop_server();
    second.start_server();
    second.await_vote();
    let mut restored = ["plain", "fresh"].map(Machine::without_server);
    restored.iter().for_each(|machine| machine.take_base_backup(&second));

    let written = Load::on([first.client(), second.client()]).stop().to_string();
    second.client().sees(Load::COUNT, &written);
    let moment = second.backend().run("select clock_timestamp()");
    first.client().run("drop table entry");
    second.client().sees("select to_regclass('entry')", "");
    let last = second.backend().run("select pg_walfile_name(pg_switch_wal())");
    second.backend().comes_to_see(&format!("select last_archived_wal >= '{last}' from pg_stat_archiver"), "t");
    for machine in &mut restored {
        machine.add_to_server_config(&format!(
            "archive_mode = off\nrestore_command = 'cp {archive}/%f %p'
             recovery_target_time = '{moment}'\nrecovery_target_action = promote"
        ));
        fs::write(machine.pgdata().join("recovery.signal"), "").unwrap();
        machine.start_server();
    }

    for machine in &restored {
        let login = format!("host=127.0.0.1 port={} user=postgres", machine.backend_port());
        machine.is_refused(&mut machine.setup_command(&["init"]), "pgchorus uninstall");
        let config = format!("name = 'restored'\nstate_dir = 'unused'\npostgres = '{login}'");
        fs::write(machine.sandbox.path("restored.toml"), config).unwrap();
        machine.operate(&["uninstall", "--config", "restored.toml"]);
    }
    let [plain, mut fresh] = restored;
    plain.backend().sees(&format!("insert into entry default values; {}", Load::COUNT), &written);
    fresh.found();
    fresh.client().sees(&format!("insert into entry default values; {}", Load::COUNT), &written);
    assert!(first.operate(&["verify"]).contains("identical (members: 2"));
}
