//! An upgraded database equals a newly installed one.

use std::collections::HashMap;

use crate::support::{Client, Cluster, Release};

const SCHEMA: &str = r#"
    create role clerk; create schema lib authorization clerk; grant create on schema public to clerk;
    create type mood as enum ('low', 'high'); create domain code as text check (value <> '');
    create table author (id serial primary key, name text unique, mood mood, code code, born timestamptz, sold int);
    create unique index on author (lower(name)) where mood = 'high';
    create table book (
        id bigint generated always as identity primary key, author int references author on delete cascade,
        isbn numeric unique deferrable, tags text[], shelf int4range, exclude using gist (shelf with &&));
    create table "Odd ""name"", é" (a int, b text, kind regclass, primary key (a, b));
    create table keyless (line text, doubled int generated always as (length(line) * 2) stored);
    create table heir (extra date) inherits (keyless);
    create table sale (id int, day date, book bigint references book, primary key (id, day)) partition by range (day);
    create table early partition of sale for values from (minvalue) to ('2020-01-01');
    create table late partition of sale default;
    create table refund (sale int, day date, foreign key (sale, day) references sale);
    create materialized view names as select name from author; create unique index on names (name);
    create sequence countdown increment -1;
    create function draw() returns bigint language sql return nextval('countdown');
    set role clerk;
    create function lib.twice(int) returns int immutable language plpgsql as 'begin return $1 * 2; end';
    create table owned (id int primary key check (lib.twice(id) > 0), n int generated always as (lib.twice(id)) stored);
    create unique index on owned (lib.twice(id + 1));
    reset role;
    insert into author (name) values ('ann'); insert into owned values (1);
    select pgchorus.declare_counter('author', 'sold')"#;

/// The objects whose OIDs can appear in what is generated.
const NAMES: &str = "
    select json_object_agg(oid, name) from (
        select oid, oid::regclass::text from pg_class where relkind <> 't'
        union all select oid, oid::regtype::text from pg_type
        union all select oid, nspname from pg_namespace
        union all select oid, rolname from pg_roles) _ (oid, name)
    where oid >= 16384";

under_each_protocol!(an_upgraded_database_equals_a_new_one);

fn an_upgraded_database_equals_a_new_one(protocol: &str) {
    let [mut upgraded, new] = [Release::Previous, Release::Current].map(|release| {
        let cluster = Cluster::of_release(release, protocol, 1, SCHEMA);
        super::temporal::Tables::create(&mut cluster.client(1));
        cluster.client(1).run(super::rekeyed::SCHEMA);
        cluster
    });
    assert_eq!(new.stored_format(1), Some(2), "a new cluster has nothing to wait for");
    assert_ne!(describe(&mut upgraded.backend(1)), describe(&mut new.backend(1)), "there is nothing to upgrade");

    upgraded.upgrade_all();

    for database in ["postgres", "template1"] {
        let login =
            |cluster: &Cluster| Client::login_to(database, cluster.node(1).backend_port(), "postgres", "", "public");
        assert_same(&mut login(&upgraded).unwrap(), &mut login(&new).unwrap());
    }
    for cluster in [&upgraded, &new] {
        let dump = cluster.sandbox.succeed(cluster.tool("pg_dump").arg(&cluster.node(1).url));
        assert!(dump.contains("CREATE TABLE public.author"), "{dump}");
        let traces: Vec<_> = dump.lines().filter(|line| line.contains("pgchorus")).collect();
        assert!(traces.is_empty(), "pg_dump shows {traces:#?}");
    }
}

#[track_caller]
pub fn assert_same(subject: &mut Client, model: &mut Client) {
    let (mut surplus, mut missing) = (describe(subject), Vec::new());
    // A fact that is there twice, as a dependency can be, is a difference too.
    for fact in describe(model) {
        match surplus.binary_search(&fact) {
            Ok(index) => drop(surplus.remove(index)),
            Err(_) => missing.push(fact),
        }
    }
    assert!(surplus.is_empty() && missing.is_empty(), "surplus: {surplus:#?}\nmissing: {missing:#?}");
}

/// Sorted, with names in place of OIDs.
#[track_caller]
fn describe(server: &mut Client) -> Vec<String> {
    server.run("set jit = off");
    let names: HashMap<String, String> = serde_json::from_str(&server.run(NAMES)).unwrap();
    let facts: Vec<String> = serde_json::from_str(&server.run(include_str!("catalogs.sql"))).unwrap();
    let is_separator = |character: char| !character.is_ascii_alphanumeric();
    let name_oids = |fact: &String| {
        let name_oid = |piece: &str| {
            let word = piece.trim_end_matches(is_separator);
            names.get(word).map_or_else(|| piece.to_owned(), |name| format!("<{name}>{}", &piece[word.len()..]))
        };
        fact.split_inclusive(is_separator).map(name_oid).collect()
    };
    // Elsewhere a number is no OID, even if it happens to equal one.
    let is_of_generated_function = |fact: &String| {
        fact.split('_').skip(1).any(|rest| rest.split(is_separator).next().is_some_and(|oid| names.contains_key(oid)))
    };
    let with_names = |fact: String| if is_of_generated_function(&fact) { name_oids(&fact) } else { fact };
    let mut facts: Vec<String> = facts.into_iter().map(with_names).collect();
    facts.sort();
    facts
}
