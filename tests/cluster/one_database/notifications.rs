use super::writer::routed;
use super::{is_disconnected, on_every_node};
use crate::support::{Client, Cluster, eventually, shared};

/// The payloads so far, once there are that many.
fn heard(listener: &mut Client, count: usize) -> Vec<String> {
    eventually(|| {
        listener.attempt("select").ok().filter(|_| listener.asides.len() >= count).ok_or("too few have come")
    });
    let payload = |body: &[u8]| String::from_utf8_lossy(body[4..].split(|&byte| byte == 0).nth(1).unwrap()).into();
    listener.asides.drain(..).map(|notification| payload(&notification.body)).collect()
}

#[test]
fn every_listener_hears_each_commit_once_and_in_order() {
    let cluster = shared(
        "create table t (n int); insert into t values (0);
         create function tell() returns trigger language plpgsql as $$
             begin execute format('notify \"News\", %L', new.n); return null; end $$;
         create trigger tell after update on t for each row execute function tell();
         create function subscribe() returns void language plpgsql as $$ begin listen \"News\"; end $$",
    );
    let mut listeners = cluster.clients([1, 2, 3]);
    listeners[0].run(r#"listen "News""#);
    listeners[1].run(r#"begin; listen "News"; commit"#);
    listeners[2].run("select subscribe()");

    on_every_node(
        |node| cluster.client(node),
        |client| (0..8).for_each(|_| drop(client.run("update t set n = n + 1"))),
    );
    let mut senders = cluster.clients([1, 2, 3]);
    senders[0].run("begin; update t set n = -1; rollback");
    for (sender, sql) in
        senders.iter_mut().zip([r#"notify "News", 'é'"#, "select pg_notify('News', 'é')", "notify other"])
    {
        sender.run(sql);
    }
    senders[2].run("select pg_notify('News', n::text) from generate_series(1, 500) n");
    let numbers = |last: u32| (1..=last).map(|n| n.to_string());
    let expected: Vec<_> = numbers(48).chain(["é".into(), "é".into()]).chain(numbers(500)).collect();
    listeners.iter_mut().for_each(|listener| assert_eq!(heard(listener, expected.len()), expected));

    let winner = cluster.one_wins("read committed", [(1, "update t set n = 100"), (2, "update t set n = 101")]);
    listeners[1].run("unlisten *");
    senders[0].run(r#"notify "News", 'last'"#);
    assert_eq!(heard(&mut listeners[2], 2), [(100 + winner).to_string(), "last".into()]);
    assert_eq!(heard(&mut listeners[1], 1), [(100 + winner).to_string()]);
}

#[test]
fn the_rows_are_there_before_their_notification() {
    let cluster = shared("create table t (n int)");
    let [mut sender, mut listener] = cluster.clients([1, 2]);
    listener.run("set pgchorus.consistency = local; listen news");
    sender.start("insert into t select generate_series(1, 20000); notify news");
    assert_eq!(listener.receive().unwrap().tag, b'A');
    listener.sees("select count(*) from t", "20000");
    sender.finish().unwrap();
}

#[test]
fn listeners_outlast_another_nodes_restart_and_are_ended_if_they_may_have_missed_some() {
    let mut cluster = Cluster::start("");
    let mut listener = cluster.client(2);
    listener.run("listen news");
    cluster.stop_proxy(3);
    cluster.restart_proxy(3);
    cluster.await_serving(3);
    cluster.client(3).run("notify news, 'back'");
    assert_eq!(heard(&mut listener, 1), ["back"]);
    cluster.kill_proxy(3);
    is_disconnected(listener, "missed notifications");

    // For all that its node knows, the other has gone on notifying, and has then forgotten so.
    let mut listener = cluster.client(2);
    listener.run("listen news");
    cluster.restart_proxy(3);
    is_disconnected(listener, "missed notifications");
}

#[test]
fn a_listen_holds_from_its_commit_on_wherever_it_is_hidden() {
    let cluster = shared(
        "create table t (n int);
         create function subscribe() returns trigger language plpgsql as $$ begin listen news; return null; end $$;
         create trigger subscribe after insert on t execute function subscribe()",
    );
    let mut sender = cluster.client(1);
    let mut is_heard_after = |statements: &[&str]| {
        let mut listener = cluster.client(2);
        statements.iter().for_each(|sql| drop(listener.run(sql)));
        sender.run("notify news, 'this'");
        listener.run("begin; commit");
        listener.asides.retain(|aside| aside.tag == b'A');
        assert_eq!(heard(&mut listener, 1), ["this"], "{statements:?}");
        listener.run("unlisten *");
    };
    is_heard_after(&["begin; listen news; commit and chain"]);
    is_heard_after(&["listen news; commit; begin; table t"]);
    is_heard_after(&["insert into t values (1)"]);
    cluster.set_up("drop function subscribe cascade");
    let temporary = "create function pg_temp.f() returns void language plpgsql as $$ begin listen news; end $$";
    is_heard_after(&[temporary, "select pg_sleep(0.5)", "select pg_temp.f()"]);
}

#[test]
fn routed_sessions_and_ddl_keep_the_order_too() {
    let cluster = shared("create table t (n int); insert into t values (0)");
    let mut listener = routed(&cluster, 1);
    listener.run("listen news");
    let count = "with u as (update t set n = n + 1 returning n) select pg_notify('news', n::text) from u";
    let either = |node| if node == 1 { routed(&cluster, node) } else { cluster.client(node) };
    on_every_node(either, |client| (0..20).for_each(|_| drop(client.run(count))));
    assert_eq!(heard(&mut listener, 120), (1..=120).map(|n| n.to_string()).collect::<Vec<_>>());
    drop(listener);

    let [mut first, mut second, mut definer, mut notifier] = cluster.clients([1, 2, 1, 2]);
    first.run("listen news");
    second.run("listen news");
    let sent = std::thread::scope(|scope| {
        let define = |n| drop(definer.run(&format!("create table t{n} (); notify news, 't{n}'")));
        let defining = scope.spawn(move || (0..6).for_each(define));
        (0..).take_while(|_| !defining.is_finished()).map(|n| notifier.run(&format!("notify news, '{n}'"))).count()
    });
    assert_eq!(heard(&mut first, sent + 6), heard(&mut second, sent + 6));
}
