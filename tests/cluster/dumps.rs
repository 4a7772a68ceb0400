//! Dumps move between plain PostgreSQL and a cluster, in both directions.

use std::fs;

use crate::support::{Client, Plain, converge, shared};

const SHOP: &str = "
    create type state as enum ('new', 'paid');
    create table customer (id int generated always as identity primary key, name text unique);
    create table purchase (id serial primary key, customer int references customer, state state);
    create view paid as select * from purchase where state = 'paid';
    insert into customer (name) values ('ann'), ('bo');
    insert into purchase (customer, state) select id, 'paid' from customer";

#[test]
fn a_dump_through_a_proxy_holds_nothing_of_ours_and_restores_anywhere() {
    let cluster = shared(SHOP);
    let (plain, schema, file) = (Plain::like(&cluster), &cluster.schema, cluster.sandbox.path("dump.sql"));
    let url = |port| format!("postgresql://postgres@127.0.0.1:{port}/postgres");
    let copy = |from, to| {
        let dump = cluster.sandbox.succeed(cluster.tool("pg_dump").args(["--schema", schema]).arg(url(from)));
        assert!(!dump.contains("pgchorus"), "{dump}");
        fs::write(&file, format!("drop schema if exists {schema} cascade;\n{dump}")).unwrap();
        cluster.sandbox.succeed(cluster.tool("psql").args(["-X", "-vON_ERROR_STOP=1", "-f"]).arg(&file).arg(url(to)));
    };
    copy(cluster.node(2).port(), plain.port());
    let mut model = Client::superuser(plain.port(), schema).unwrap();
    model.run("insert into customer (name) values ('cy')");
    copy(plain.port(), cluster.node(3).port());

    let mut servers = cluster.backends();
    servers.push(model);
    converge(&mut servers).unwrap();
    for node in cluster.numbers() {
        cluster.insist(node, &format!("insert into customer (name) values ('{node}')"));
    }
    cluster.all_see("select count(*) from customer", "6");
}
