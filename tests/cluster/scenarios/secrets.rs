//! What must not be found lying about.

use std::fs;
use std::path::Path;

use memchr::memmem;

use crate::support::message::query;
use crate::support::{Client, shared};

fn holds(path: &Path, text: &str) -> bool {
    match fs::read_dir(path) {
        Ok(mut entries) => entries.any(|entry| holds(&entry.unwrap().path(), text)),
        Err(_) => memmem::find(&fs::read(path).unwrap_or_default(), text.as_bytes()).is_some(),
    }
}

#[test]
fn a_plain_password_reaches_no_state_folder_and_no_log() {
    let cluster = shared("");
    let role = format!("{}_user", cluster.schema);
    cluster.set_up(&format!("create role {role} password 'sesame 1'; create table beside (id int)"));
    cluster.set_up(&format!("do $$ begin alter role {role} password 'sesame 2'; drop table beside; end $$"));
    cluster.set_up(&format!(
        "do $$ begin execute 'alter role {role} password ''sesame 3''; create table again (id int)'; end $$"
    ));
    for node in cluster.numbers() {
        let state = &cluster.node(node).state_dir;
        assert!(holds(state, &role), "the search should find what is there");
        assert!(!holds(state, "sesame") && !holds(&state.with_file_name("pgchorus.log"), "sesame"));
    }
}

#[test]
fn a_client_that_has_plans_printed_is_not_shown_the_secret() {
    let cluster = shared("create table t (id serial)");
    // As a plan prints a constant: byte by byte, signed or not.
    let state = std::fs::read_to_string(cluster.state_dir(1).join("node.json")).unwrap();
    let spellings = cluster.backend(1).run(&format!(
        "select string_agg(((get_byte(secret, place) + shift) % 256 - shift)::text, ' ' order by place)
         from convert_to('{state}'::json ->> 'secret', 'UTF8') secret join pgchorus.node on secret_hash = sha256(secret),
             generate_series(0, 7) place, unnest('{{0, 128}}'::int[]) shift group by shift"
    ));
    let plans = plans_of(&mut cluster.client(1), "select setval('t_id_seq', 5); insert into t default values");
    assert!(!spellings.split(';').any(|secret| plans.contains(secret)));
}

#[test]
fn nor_is_it_shown_the_rows_that_it_has_had_captured() {
    let cluster = shared("create table t (id int, hidden text); insert into t values (1, 'abc')");
    let plans = plans_of(&mut cluster.client(1), "update t set id = 2");
    assert!(!plans.contains("97 98 99"));
}

fn plans_of(client: &mut Client, sql: &str) -> String {
    let mut replies = Vec::new();
    client.run("set client_min_messages = log; set debug_print_plan = on");
    client.send(&query(sql)).unwrap();
    client.receive_until(Some(b'Z'), &mut replies).unwrap();

    let plans: Vec<_> = replies.iter().filter(|reply| reply.tag == b'N').map(|notice| notice.field(b'D')).collect();
    let plans = plans.join(" ").split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(plans.contains("PLANNEDSTMT"));
    plans
}
