//! What is particular to `elect`. `PROTOCOL=elect` runs all the other tests under it too.

use std::fs;

use crate::support::{Client, Cluster, message};

const SHOP: &str = "
    create table stock (item int primary key, owner text, sold bigint not null default 0, price numeric(8, 2));
    insert into stock select item, null, 0, 1 from generate_series(1, 5) item;
    create table offer (id int primary key, ends timestamptz check (ends > current_timestamp), sold int);
    create table customer (id int primary key, email text unique);
    create table purchase (id serial primary key, customer int references customer);
    create table log (line text);
    insert into customer values (1, 'a'), (2, 'b');
    select pgchorus.declare_counter('stock', 'sold'), pgchorus.declare_counter('stock', 'price'),
        pgchorus.declare_counter('offer', 'sold')";

/// Returns the id in its notice.
#[track_caller]
fn commit_tentatively(cluster: &Cluster, node: usize, sql: &str) -> String {
    let (mut client, mut replies) = (cluster.client(node), Vec::new());
    client.run("set pgchorus.commit = 'tentative'");
    client.send(&message::query(sql)).unwrap();
    client.receive_until(Some(b'Z'), &mut replies).unwrap();
    let last_words =
        replies.iter().rfind(|reply| b"NE".contains(&reply.tag)).map(|reply| reply.field(b'M')).unwrap_or_default();
    last_words.strip_prefix("committed tentatively as ").unwrap_or_else(|| panic!("{sql}: {last_words}")).to_owned()
}

fn fate(client: &mut Client, id: &str) -> String {
    client.run(&format!("select pgchorus.await_fate('{id}', '60 s')"))
}

/// Leaves one node running, by itself.
fn isolate(cluster: &mut Cluster, running: &[usize], node: usize) {
    running.iter().for_each(|&other| cluster.kill_proxy(other));
    cluster.restart_proxy(node);
    cluster.await_serving(node);
}

#[test]
fn sites_work_apart_and_then_keep_all_that_they_can() {
    let mut cluster = Cluster::start_with("elect", SHOP);
    cluster.client(1).fails("select pgchorus.declare_counter('purchase', 'customer')", "0A000");
    cluster.client(1).fails("select pgchorus.declare_counter('customer', 'id')", "0A000");
    cluster.client(1).fails("set pgchorus.commit = 'soon'; insert into purchase default values", "22023");
    cluster.client(1).run("create role clerk; grant select on all tables in schema public to clerk");
    cluster.numbers().for_each(|node| cluster.catch_up(node));

    cluster.edit_config(3, |config| format!("commit_timeout = \"1s\"\nmax_backlog = \"64kB\"\n{config}"));
    isolate(&mut cluster, &[1, 2, 3], 3);
    let doomed = [
        "update stock set owner = 'ship' where item = 1; delete from customer where id = 2; insert into log values ('')",
        "update log set line = 'found by its address' where ctid = '(0,1)'",
        "insert into customer values (3, 'b')",
        "insert into log select owner from stock where item = 1",
    ]
    .map(|sql| commit_tentatively(&cluster, 3, sql));
    let sale = "update stock set sold = sold + 2, price = price + 0.25 where item = 2";
    let kept = commit_tentatively(&cluster, 3, sale);
    let mut ship = cluster.client(3);
    // Other sites get this when its check has ceased to hold.
    ship.run("set pgchorus.commit = 'tentative'; insert into offer values (1, now() + '4 s', 0)");
    ship.run("update offer set sold = 1");
    ship.run("select from stock");
    ship.run("update stock set owner = 'first' where item = 3");
    ship.run("update stock set owner = 'second' where item = 3");
    ship.run("reset pgchorus.commit");
    ship.sees(&format!("select state from pgchorus.tentative where id = '{kept}'"), "undecided");
    ship.fails("insert into purchase default values", "08007");
    ship.run("set pgchorus.commit = 'tentative'");
    ship.fails("insert into log select repeat('x', 70000)", "54000");
    ship.fails("alter table log add more text", "25006");
    cluster.crash_database(3);
    cluster.restart_database(3);
    cluster.await_serving(3);
    cluster.client(3).sees("select owner, sold from stock where item < 3 order by item", "ship|0;|2");

    isolate(&mut cluster, &[3], 1);
    cluster.restart_proxy(2);
    cluster.await_serving(2);
    commit_tentatively(&cluster, 1, "update stock set owner = 'shore' where item = 1");
    cluster.client(2).comes_to_see("select owner from stock where item = 1", "shore");
    for line in 1..=3 {
        commit_tentatively(&cluster, 2, &format!("insert into log select owner || {line} from stock where item = 1"));
    }
    commit_tentatively(&cluster, 1, sale);

    cluster.restart_proxy(3);
    cluster.await_serving(3);
    let mut ship = cluster.client(3);
    assert_eq!(doomed.each_ref().map(|id| fate(&mut ship, id)), ["aborted"; 4]);
    assert_eq!(fate(&mut ship, &kept), "committed");
    cluster.all_see("select owner, sold, price from stock where item < 3 order by item", "shore|0|1.00;|4|1.50");
    cluster.all_see(
        "select string_agg(email, ',' order by id), (select count(*) from log, purchase) from customer",
        "a,b|3",
    );
    cluster.client(1).sees("select owner, offer.sold from stock, offer where item = 3", "second|1");

    // A copy brings the list, and the counters, along.
    cluster.kill_proxy(2);
    fs::remove_dir_all(cluster.state_dir(2)).unwrap();
    cluster.restart_proxy(2);
    cluster.await_serving(2);
    let reasons = "select string_agg(left(reason, 37), ',' order by committed_at) from pgchorus.tentative where state = 'aborted'";
    let uses = |id: &String| format!("it used the writes of {id}")[..37].to_owned();
    cluster.all_see(reasons, &format!("it conflicted over table public.stock,{0},{0},{0}", uses(&doomed[0])));
    let rows =
        format!("select operation, old_row, new_row from pgchorus.aborted_rows where id = '{}' order by 1", doomed[0]);
    cluster.all_see(&rows, "delete|(2,b)|;insert||(\"\");update|(1,,0,1.00)|(1,ship,0,1.00)");
    cluster.client(2).sees("select count(*) from pgchorus.counters", "3");
    let mut clerk = cluster.client(2);
    clerk.run("set role clerk");
    clerk.sees(&format!("select count(*), pgchorus.dismiss('{}') from pgchorus.aborted_rows", doomed[0]), "0|f");
    cluster.client(2).run("select pgchorus.dismiss(id) from pgchorus.tentative");
    cluster.client(1).comes_to_see("select count(*) from pgchorus.aborted_rows", "0");
    assert!(cluster.operate(1, &["verify"]).contains("identical"));

    // A site that is retired while away learns of it, and says what only it holds.
    isolate(&mut cluster, &[1, 2, 3], 3);
    cluster.is_refused(3, &["remove", "n1"], &["no majority", "--force"]);
    let unsent = commit_tentatively(&cluster, 3, "insert into log values ('lost')");
    isolate(&mut cluster, &[3], 1);
    cluster.restart_proxy(2);
    cluster.await_serving(2);
    let awaited = commit_tentatively(&cluster, 1, "delete from log");
    cluster.client(2).comes_to_see("select count(*) from log", "0");
    cluster.operate(1, &["remove", "n3"]);
    let mut shore = cluster.client(1);
    assert_eq!([&awaited, &unsent].map(|id| fate(&mut shore, id)), ["committed", "aborted"]);
    shore.run("alter table log add more text");
    cluster.is_refused(3, &["run"], &["has been retired, with 1 of its transactions"]);
}
