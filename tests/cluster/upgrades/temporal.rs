//! Foreign keys with PERIOD, which format 2 hashes differently.

use crate::support::{Client, Cluster, Release};

/// Before PostgreSQL 18 there is no PERIOD. A plain foreign key of two ranges then stands in, whose hash must not change.
pub struct Tables {
    have_periods: bool,
}

impl Tables {
    /// A range as the first column spares the need for btree_gist.
    #[track_caller]
    pub fn create(client: &mut Client) -> Self {
        let have_periods = client.run("select current_setting('server_version_num')::int >= 180000") == "t";
        let (overlaps, period) = if have_periods { ("without overlaps", "period") } else { ("", "") };
        client.run(&format!(
            "create table room (id int4range, open int4range, primary key (id, open {overlaps}));
             create table stay (room int4range, nights int4range,
                 foreign key (room, {period} nights) references room (id, {period} open))"
        ));
        Self { have_periods }
    }

    /// The stay is for the room's whole period, which format 1 already sees as a conflict.
    #[track_caller]
    fn assert_whole_periods_hold(&self, cluster: &Cluster, room: u32, nodes: [usize; 2]) {
        assert_holds(cluster, "postgres", room, "[1, 100)", nodes);
    }

    #[track_caller]
    pub fn assert_hold(&self, cluster: &Cluster, database: &str, room: u32, nodes: [usize; 2]) {
        assert_holds(cluster, database, room, if self.have_periods { "[10, 20)" } else { "[1, 100)" }, nodes);
    }
}

/// An applier inserts a child without locking its parent, so nothing but the key's hash stops the delete.
#[track_caller]
fn assert_holds(cluster: &Cluster, database: &str, room: u32, nights: &str, nodes: [usize; 2]) {
    let [mut booker, mut closer] = nodes.map(|node| cluster.strong_client(node, database));
    let id = format!("'[{room}, {room}]'");
    booker.run(&format!("insert into room values ({id}, '[1, 100)')"));
    closer.sees(&format!("begin; delete from room where id = {id} returning open"), "[1,100)");
    booker.run(&format!("insert into stay values ({id}, '{nights}')"));
    closer.fails("commit", "40001");
    closer.sees(&format!("select count(*) from room join stay on stay.room = room.id where id = {id}"), "1");
}

under_each_protocol!(a_foreign_key_from_the_previous_release_holds_across_nodes);

fn a_foreign_key_from_the_previous_release_holds_across_nodes(protocol: &str) {
    let mut cluster = Cluster::of_release(Release::Previous, protocol, 2, "");
    let tables = Tables::create(&mut cluster.client(1));
    cluster.catch_up(2);

    cluster.upgrade(1);
    cluster.await_voters();
    tables.assert_whole_periods_hold(&cluster, 1, [1, 2]);
    tables.assert_whole_periods_hold(&cluster, 2, [2, 1]);

    cluster.upgrade(2);
    cluster.await_switch();
    tables.assert_hold(&cluster, "postgres", 3, [1, 2]);
    tables.assert_hold(&cluster, "postgres", 4, [2, 1]);
    cluster.verify(1);
}
