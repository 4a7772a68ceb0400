//! Keys that format 2 hashes differently on every major version, and some that it must leave alone.

use crate::support::{Client, Cluster, Release};

/// `word` has no operator class of its own, so its primary key compares it as a `bpchar`.
pub const SCHEMA: &str = "
    create table padded (word varchar); create unique index on padded (word bpchar_pattern_ops);
    create table unpadded (word text references padded (word));
    create type tint as enum ('red'); create table tinted (tint tint, exclude using hash ((coalesce(tint, 'red')) with =));
    create table moment (at timestamptz primary key); create table dated (day date references moment);
    create table spanned (span int4range primary key, spans int4multirange unique);
    create type word;
    create function word_in(cstring) returns word language internal immutable strict as 'textin';
    create function word_out(word) returns cstring language internal immutable strict as 'textout';
    create type word (input = word_in, output = word_out, like = text, collatable = true);
    create cast (word as bpchar) without function as implicit; create table worded (word word primary key)";

const WRITES: &str = "
    insert into padded values ('a '); insert into unpadded values ('a'); insert into tinted values ('red');
    insert into moment values ('2020-01-01'); insert into dated values ('2020-01-01');
    insert into spanned values ('[1,2)', '{[1,2)}'); insert into worded values ('a');
    delete from unpadded; delete from padded; delete from dated; delete from moment";

#[test]
fn keys_hash_as_in_the_previous_release_until_the_switch() {
    let mut cluster = Cluster::of_release(Release::Previous, "certify", 2, SCHEMA);
    let previous = hashes(&mut cluster.backend(1), "claims");

    cluster.upgrade(1);
    assert_eq!(hashes(&mut cluster.backend(1), "keys"), previous);

    cluster.upgrade(2);
    cluster.await_switch();
    let switched = hashes(&mut cluster.backend(1), "keys");
    let changed = switched.iter().zip(&previous).filter(|(now, before)| now != before);
    let tables: Vec<_> = changed.map(|(now, _)| now.split_once('|').unwrap().0).collect();
    assert_eq!(tables, ["dated", "moment", "padded", "tinted", "unpadded", "worded"]);
}

/// A line for each table. Release 0.1.0 has another name for the column of keys.
#[track_caller]
fn hashes(server: &mut Client, column: &str) -> Vec<String> {
    server.run(&format!("begin; {WRITES}"));
    let lines = server.run(&format!(
        "select subject::regclass as name,
             array_agg((old_key, case when new is not null then new_key end, {column}) order by cmin::text::bigint)
         from pgchorus.capture where xid = pg_current_xact_id() and kind = 'r' group by subject order by subject"
    ));
    server.run("rollback");
    lines.split(';').map(str::to_owned).collect()
}
