//! A real subscriber to one node gets every node's commits, and nothing of pgchorus's own.

use crate::support::{Client, Cluster, Plain};

const TABLES: &str = "
    create table item (id int primary key, code int unique); create table note (body text);
    create table whole (id int primary key, code int) partition by range (id);
    create table part partition of whole default; create unique index on part (code)";

const CONTENTS: &str = "select (select string_agg(item::text, '' order by id) from item),
    (select string_agg(whole::text, '' order by id) from whole), (select count(*) from note)";

#[test]
fn a_subscriber_gets_every_nodes_commits_and_nothing_else() {
    let cluster = Cluster::start(&format!("{TABLES}; create materialized view total as select count(*) from item"));
    cluster.backend(2).run("alter system set wal_level = logical");
    cluster.stop_database(2);
    cluster.restart_database(2);
    cluster.insist(2, "select 1");
    cluster.set_up("create publication everything for all tables with (publish_via_partition_root)");
    let published = "select string_agg(tablename, ' ' order by tablename) from pg_publication_tables";
    cluster.all_see(published, "item note whole");

    let plain = Plain::like(&cluster);
    let mut subscriber = Client::superuser(plain.port(), "public").unwrap();
    subscriber.run(&TABLES.replace("code int unique", "code int"));
    let source = format!("host=127.0.0.1 port={} user=postgres dbname=postgres", cluster.node(2).backend_port());
    subscriber.run(&format!(
        "create subscription changes connection '{source}' publication everything with (copy_data = false)"
    ));
    let mut publisher = cluster.backend(2);
    publisher.run("select pg_create_logical_replication_slot('peeked', 'pgoutput')");

    for node in cluster.numbers() {
        let values = format!("values ({node}, {node})");
        cluster.set_up("refresh materialized view total");
        cluster.client(node).run(&format!("insert into item {values}; insert into whole {values}"));
        cluster.client(node).run("insert into note values ('once')");
    }
    // A replica has to force these swaps.
    for table in ["item", "whole"] {
        cluster.set_up(&format!(
            "update {table} set code = 0 where id = 1; update {table} set code = 1 where id = 2;
             update {table} set code = 2 where id = 1"
        ));
    }
    subscriber.comes_to_see(CONTENTS, "(1,2)(2,1)(3,3)|(1,2)(2,1)(3,3)|3");

    // The node has flushed at least once, when it sweeps up its versions.
    publisher.comes_to_see("select count(*) from pgchorus.version", "1");
    publisher.sees(
        "select count(*) > 0, count(*) filter (where position('pgchorus' in data) + position('total' in data) > 0)
         from pg_logical_slot_peek_binary_changes('peeked', null, null,
             'proto_version', '1', 'publication_names', 'everything', 'messages', 'true')",
        "t|0",
    );

    // The subscriber's slot does not keep the node from replacing its databases.
    cluster.operate(2, &["rebuild"]);
    cluster.all_see(published, "item note whole");
}
