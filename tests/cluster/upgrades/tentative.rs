//! Tentative commits, and the list of those that were aborted, under `elect`.

use super::ddl;
use crate::support::{Cluster, message};

pub const SCHEMA: &str = "create table cabin (number int primary key, guest text); insert into cabin values (1), (2)";

/// Returns the id in its notice.
#[track_caller]
pub fn commit(cluster: &Cluster, node: usize, sql: &str) -> String {
    let (mut client, mut replies) = (cluster.client(node), Vec::new());
    client.run("set pgchorus.commit = tentative");
    client.send(&message::query(sql)).unwrap();
    client.receive_until(Some(b'Z'), &mut replies).unwrap();
    let notice = replies.iter().rfind(|reply| b"NE".contains(&reply.tag)).map(|it| it.field(b'M')).unwrap_or_default();
    notice.strip_prefix("committed tentatively as ").unwrap_or_else(|| panic!("{sql}: {notice}")).to_owned()
}

/// With every proxy down, starts one, has it give cabin 1 to a guest `COUNT` times, and kills it again.
#[track_caller]
pub fn book_alone<const COUNT: usize>(cluster: &mut Cluster, node: usize, guest: &str) -> [String; COUNT] {
    cluster.restart_proxy(node);
    cluster.await_serving(node);
    let book = |turn| commit(cluster, node, &format!("update cabin set guest = '{guest} {turn}' where number = 1"));
    let ids = std::array::from_fn(book);
    cluster.kill_proxy(node);
    ids
}

/// Leaves three transactions on the list of the aborted, and returns their ids.
#[track_caller]
pub fn abort_three(cluster: &mut Cluster) -> [String; 3] {
    cluster.numbers().for_each(|node| cluster.catch_up(node));
    cluster.numbers().for_each(|node| cluster.kill_proxy(node));
    let fewer = book_alone(cluster, 1, "ann");
    book_alone::<4>(cluster, 2, "bo");
    cluster.numbers().for_each(|node| cluster.restart_proxy(node));
    cluster.await_voters();
    assert_fates(cluster, &fewer, "aborted");
    fewer
}

#[track_caller]
pub fn assert_fates(cluster: &Cluster, ids: &[String], fate: &str) {
    for mut client in cluster.numbers().map(|node| cluster.client(node)) {
        ids.iter().for_each(|id| client.sees(&format!("select pgchorus.await_fate('{id}', '50 s')"), fate));
    }
}

/// Takes an aborted transaction off the list through one node, and sees it go from all.
#[track_caller]
pub fn dismiss(cluster: &Cluster, origin: usize, id: &str) {
    let listed = format!(
        "select (select count(*) from pgchorus.tentative where id = '{id}' and state = 'aborted'),
                (select count(*) from pgchorus.aborted_rows where id = '{id}')"
    );
    let all_see = |rows| cluster.numbers().for_each(|node| cluster.client(node).comes_to_see(&listed, rows));
    all_see("1|1");
    assert_eq!(ddl::commit(&mut cluster.client(origin), &format!("select pgchorus.dismiss('{id}')")), "t");
    all_see("0|0");
}
