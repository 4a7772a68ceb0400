//! Transactions that are captured in runs, taken in pages, or too large for memory.

use crate::support::{Cluster, noise, shared};

/// A few hundred of these are more than a write set keeps in memory.
fn wide() -> String {
    noise(10_000, "n")
}

#[test]
fn rows_of_any_spelling_survive_runs_and_copy() {
    let cluster = shared(
        "create table keyed (gone int, id int primary key, new text unique, at timestamptz, filler text);
         alter table keyed drop gone; create table bare (note text); create table nothing ();
         create table computed (filler text, size int generated always as (length(filler)) stored)",
    );
    let wide = wide();
    let odd = r#"(array[null, '', '\.', '\', ')(', '",', E'a\nb\r', ' é '])[n % 8 + 1]"#;
    cluster.set_up(&format!(
        "set datestyle = 'SQL, DMY'; insert into keyed select n, {odd} || n, now(), {wide} from generate_series(1, 300) n;
         insert into bare select {odd} from generate_series(1, 40) n; insert into bare values (null), (repeat('x', 10000));
         insert into nothing select from generate_series(1, 40);
         insert into computed select {wide} from generate_series(1, 40) n"
    ));
    cluster.all_see("select (select count(*) from keyed), count(*), count(note) from bare", "300|42|36");
}

#[test]
fn rows_that_change_twice_or_swap_unique_values_are_netted_on_disk() {
    let wide = wide();
    let cluster = shared(&format!(
        "create table t (id int primary key, rank int unique, filler text); create table bare (n int, filler text);
         insert into t select n, n, {wide} from generate_series(1, 150) n"
    ));
    cluster.set_up(&format!(
        "begin; update t set rank = -rank; update t set rank = 151 + rank; delete from t where id = 1;
         savepoint undone; delete from t; rollback to undone;
         insert into bare select n % 3, {wide} from generate_series(1, 30) n; update bare set n = 1 where n = 2; commit"
    ));
    cluster.all_see("select count(*), sum(id + rank), (select sum(n) from bare) from t", "149|22499|20");
    cluster.set_up("update t set id = -id");
    cluster.set_up("alter table t add stamp float default random(); update t set rank = rank + 1000");
    cluster.all_see("select max(id), min(rank) from t", "-2|1001");
}

#[test]
fn keys_in_a_run_are_claimed() {
    let cluster = shared(
        "create table parent (id int primary key); insert into parent values (1), (2);
         create table t (id int primary key, code int unique, parent int references parent deferrable)",
    );
    let many = |from| format!("insert into t select n, n, 1 + n / 40 % 2 from generate_series({from}, {from} + 39) n");
    for (from, rival) in [(1, "delete from parent where id = 2"), (81, "insert into t values (119)")] {
        cluster.one_wins("repeatable read", [(1, &many(from)), (2, rival)]);
        cluster.set_up("insert into parent values (2) on conflict do nothing");
    }
    cluster.one_wins("repeatable read", [(1, &many(161)), (2, "insert into t values (-1, 199)")]);
    cluster.both_win("repeatable read", [(1, &many(241)), (2, "insert into t values (-2, -2, 1)")]);
}

#[test]
fn keys_in_a_run_of_updates_or_deletes_are_claimed() {
    let cluster = shared(
        "create table t (id int primary key, code int unique, n int); create table child (code int references t (code));
         insert into t select n, n, 0 from generate_series(1, 40) n",
    );
    let both_win =
        |rival| cluster.both_win("repeatable read", [(1, "update t set n = n + 1 where id < 30"), (2, rival)]);
    both_win("update t set n = 1 where id > 30");
    both_win("insert into child values (29)");
    for (run, rival) in [
        ("update t set n = 5 where id < 9", "update t set n = 6 where id in (8, 9)"),
        ("update t set code = -code where id < 3", "insert into t values (41, -2)"),
        ("update t set code = -code where id in (3, 4)", "insert into child values (4)"),
        ("update t set id = -id where id in (5, 6)", "insert into t values (-6)"),
        ("delete from t where id in (10, 11)", "insert into child values (11)"),
        ("delete from t where id in (12, 13)", "update t set n = 7 where id = 13"),
    ] {
        cluster.one_wins("repeatable read", [(1, run), (2, rival)]);
        cluster.settle();
    }
}

#[test]
fn a_run_of_updates_claims_the_keys_of_partial_and_computed_indexes() {
    let cluster = shared(
        "create table t (gone int, id int primary key, email text, is_idle bool); alter table t drop gone;
         create unique index on t (lower(email)); create unique index on t ((id / 10)) where not is_idle;
         insert into t select n * 10, n, true from generate_series(1, 5) n",
    );
    for (run, rival) in [
        ("update t set email = 'A' || id", "insert into t values (99, 'a20', true)"),
        ("update t set is_idle = false where id < 60", "insert into t values (31, 'b', false)"),
    ] {
        cluster.one_wins("repeatable read", [(1, run), (2, rival)]);
        cluster.settle();
    }
}

#[test]
fn a_temporary_child_is_never_taken_for_its_parent() {
    let trigger =
        "create trigger own before update on t for each row execute function suppress_redundant_updates_trigger()";
    let cluster = shared(&format!("create table t (id int primary key); insert into t values (1); {trigger}"));
    let [mut stale, mut other] = cluster.clients([1, 1]);
    let (adopt, drop_trigger) = ("create temp table child () inherits (t)", "drop trigger own on t");
    for (first, second) in [(drop_trigger, adopt), (adopt, drop_trigger)] {
        stale.run("begin isolation level repeatable read; select 1");
        other.run(first);
        stale.fails(second, "40001");
        stale.run("rollback");
        other.run(&trigger.replace("create", "create or replace"));
    }
    other.run(drop_trigger);
    other.run("insert into child values (1), (2); delete from t where tableoid = 'child'::regclass; drop table child");
    cluster.all_see("table t", "1");
}

#[test]
fn a_statement_is_captured_with_all_that_it_sets_off() {
    let cluster = shared(
        "create table tree (id int primary key, up int references tree on update cascade on delete set null, n int);
         insert into tree select n, nullif(n - 1, 0), 0 from generate_series(1, 6) n;
         create table base (n int); create table heir (extra int) inherits (base);
         insert into base values (1), (2); insert into heir values (3, 3), (4, 4)",
    );
    for sql in [
        "update tree set id = id * 10 where id < 5",
        "insert into tree values (10, null, 1), (20, null, 1), (7, 6, 1) on conflict (id) do update set n = tree.n + 2",
        "merge into tree using (values (5), (6), (8), (30)) _ (key) on id = key when matched and id = 30 then delete
         when matched then update set n = 3 when not matched then insert values (key, 7, 4)",
        "with gone as (delete from tree where id = 7 returning id) update tree set n = (table gone) where id in (10, 5)",
        "update base set n = -n; delete from base where n in (-1, -3)",
        "alter table heir no inherit base; update heir set n = n - 1; update base set n = n - 1",
    ] {
        cluster.set_up(sql);
    }
    cluster.all_see("select count(*), count(up), sum(n), (table base), (select n from heir) from tree", "6|3|23|-3|-5");
}

#[test]
fn a_table_that_becomes_a_partition_or_gets_a_trigger_is_captured_row_by_row() {
    let cluster = shared("create table whole (id int) partition by list (id); create table part (id int)");
    cluster.set_up("alter table whole attach partition part default; insert into whole values (1)");
    cluster.set_up("alter table whole detach partition part; insert into part values (2)");
    cluster.set_up("set session_replication_role = replica; insert into part values (3); update part set id = id + 10");
    cluster.set_up(
        "create function follow() returns trigger language plpgsql as
             'begin update part set id = -id where id = new.id; create table aside (); return null; end';
         create trigger follow after insert on part for each row execute function follow(); insert into part values (4)",
    );
    cluster.all_see("table part order by id", "-4;11;12;13");
}

#[test]
fn a_receipt_covers_no_later_write_and_cannot_be_forged() {
    let cluster = shared("create table t (id int)");
    let mut direct = cluster.backend(1);
    direct.run("begin; insert into t values (1); select pgchorus.set_watermark(); insert into t values (2)");
    direct.fails("commit", "0A000");
    direct.run("set session authorization pg_write_all_data");
    direct.fails("select set_config('backtrace_functions', pgchorus.capture_watermark(), true)", "42501");
}

#[test]
fn past_the_limit_a_transaction_is_refused_and_the_cluster_goes_on() {
    let mut cluster = Cluster::start("create table t (filler text)");
    cluster.stop_proxy(2);
    cluster.edit_config(2, |config| format!("max_write_set = \"3MB\"\n{config}"));
    cluster.restart_proxy(2);
    cluster.await_serving(2);
    let mut client = cluster.client(2);
    client.fails(&format!("insert into t select {} from generate_series(1, 500) n", wide()), "54000");
    client.run(&format!("insert into t select {} from generate_series(1, 280) n", wide()));
    cluster.all_see("select count(*) from t", "280");
}

#[test]
fn rows_follow_a_name_to_the_table_that_has_taken_it() {
    let cluster = shared("create table a (id int); create table b (id int)");
    cluster.set_up("insert into a values (1)");
    cluster.client(2).run("alter table a rename to c; alter table b rename to a");
    cluster.settle();
    cluster.set_up("insert into a values (2)");
    cluster.all_see("select (table a), (table c)", "2|1");
}

#[test]
fn no_insert_slips_between_the_triggers() {
    let cluster = shared(
        "create table t (id int primary key);
         create function become(role text, id int) returns int
             return case when set_config('session_replication_role', role, true) = role then id end",
    );
    cluster.set_up("insert into t select 1 union all select become('replica', 2)");
    cluster
        .set_up("set session_replication_role = replica; insert into t select 3 union all select become('origin', 4)");
    cluster.set_up(
        "with first as (insert into t values (5) returning id)
         merge into t using first on false when not matched then insert values (6)",
    );
    cluster.all_see("table t order by id", "1;2;3;4;5;6");
}
