//! Passwords are PostgreSQL's business: the proxy relays the exchange.

use std::fs;

use crate::support::{Client, eventually, shared};

const PASSWORD: &str = "correct horse";

/// Creates a role through node 1, and logs in through node 2, whose server demands `method` of it.
fn check_login(method: &str, challenges: &[u32]) {
    let cluster = shared("create table t (author name default user)");
    let (role, schema) = (format!("{}_user", cluster.schema), &cluster.schema);
    cluster.set_up(&format!(
        "set password_encryption = '{method}'; create role {role} login password '{PASSWORD}';
         grant usage on schema {schema} to {role}; grant insert on t to {role}; insert into t default values"
    ));
    let rules = cluster.node(2).pgdata.join("pg_hba.conf");
    fs::write(
        &rules,
        format!("local all {role} {method}\nhost all {role} all {method}\n{}", fs::read_to_string(&rules).unwrap()),
    )
    .unwrap();
    cluster.backend(2).run("select pg_reload_conf()");

    let login = |password| Client::login(cluster.node(2).port(), &role, password, schema);
    let refusal = eventually(|| login("wrong").err().ok_or("a wrong password is accepted"));
    assert!(refusal.is("28P01"), "{refusal}");

    let mut client = login(PASSWORD).unwrap();
    assert_eq!(client.challenges, challenges);
    client.run("insert into t default values");
    cluster.all_see("select author from t order by 1", &format!("postgres;{role}"));
}

#[test]
fn scram() {
    check_login("scram-sha-256", &[10, 11, 12, 0]);
}

#[test]
fn md5() {
    check_login("md5", &[5, 0]);
}
