//! Large objects by fast path and in a full copy. `scenarios/large_objects.scenarios` has the rest.

use crate::differential::script::Script;
use crate::support::{Cluster, shared};

#[test]
fn the_fast_path_writes_and_reads() {
    let cluster = shared("");
    let (lo_create, lo_open, lo_close, loread, lowrite, lo_truncate, lo_unlink) = (715, 952, 953, 954, 955, 1004, 964);
    let (object, for_both) = (78001, 0x60000);
    let open = format!("Call {lo_open} {object} {for_both}");
    let script = format!(
        "Query begin\nCall {lo_create} {object}\n{open}\nCall {lowrite} 0 7\nCall {lo_truncate} 0 2\nCall {lo_close} 0\nQuery commit"
    );
    assert_eq!(Script::outline(&script, &mut cluster.client(1)), format!("CZ(T){}CZ(I)", "VZ(T)".repeat(5)));
    cluster.all_see(&format!("select length(lo_get({object}))"), "2");

    let script = format!("Query begin\n{open}\nCall {loread} 0 3\nQuery commit\nCall {lo_unlink} {object}");
    assert_eq!(Script::outline(&script, &mut cluster.client(2)), "CZ(T)VZ(T)VZ(T)CZ(I)VZ(I)");
    cluster.all_see(&format!("select count(*) from pg_largeobject_metadata where oid = {object}"), "0");
}

#[test]
fn a_write_past_the_proxy_is_refused() {
    let cluster = shared("");
    cluster.backend(1).fails("select lo_from_bytea(78002, 'abc')", "0A000");
    cluster.all_see("select count(*) from pg_largeobject_metadata where oid = 78002", "0");
}

#[test]
fn they_survive_a_full_copy_and_are_verified() {
    let cluster = Cluster::start("create role ann; create role bob");
    cluster.client(2).run(
        "select lo_create(1), lo_from_bytea(2, 'small'), lo_create(3), lo_create(4), lo_truncate64(lo_open(4, 131072), 9000);
         select lo_put(3, n * 320000, convert_to(repeat(md5(n::text), 10000), 'UTF8')) from generate_series(0, 40) n;
         alter large object 2 owner to ann; grant select on large object 2 to bob; comment on large object 2 is 'noted'",
    );
    let description = "select string_agg(concat(oid, md5(lo_get(oid)), lomowner::regrole, lomacl,
        obj_description(oid, 'pg_largeobject')), ',' order by oid) from pg_largeobject_metadata";
    let expected = cluster.client(2).run(description);
    cluster.operate(3, &["rebuild"]);
    cluster.await_serving(3);
    cluster.all_see(description, &expected);
    cluster.operate(1, &["verify"]);

    cluster.meddler(2).run("select lo_put(3, 700000, '!')");
    cluster.is_refused(1, &["verify"], &["large object 3"]);
}
