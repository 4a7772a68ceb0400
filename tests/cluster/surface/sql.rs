//! The documented functions, views and settings.

use std::collections::BTreeMap;

use serde::Deserialize;

use crate::support::{Client, Cluster};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Sql {
    functions: Vec<Function>,
    views: Vec<View>,
    calls: Vec<Call>,
    settings: BTreeMap<String, Vec<String>>,
}

#[derive(Deserialize)]
struct Function {
    name: String,
    arguments: String,
    result: String,
}

#[derive(Deserialize)]
struct View {
    name: String,
    reader: String,
    columns: String,
}

#[derive(Deserialize)]
struct Call {
    sql: String,
    gives: String,
}

impl Sql {
    pub fn assert_present(&self, cluster: &Cluster) {
        let mut superuser = cluster.client(1);
        superuser.run(
            "create role anyone login; create table stock (id serial primary key, sold int);
             alter table stock owner to anyone",
        );
        for Function { name, arguments, result } in &self.functions {
            let overloads = superuser.run(&format!(
                "select pg_get_function_arguments(oid) from pg_proc where pronamespace = 'pgchorus'::regnamespace
                 and proname = '{name}' and pg_get_function_result(oid) = '{result}'"
            ));
            assert!(overloads.split(';').any(|found| extends(found, arguments)), "{name} takes {overloads:?}");
        }
        for View { name, reader, columns } in &self.views {
            let found = superuser.run(&format!(
                "select string_agg(attname || ' ' || format_type(atttypid, atttypmod), ', ' order by attnum)
                 from pg_attribute where attrelid = 'pgchorus.{name}'::regclass and attnum > 0"
            ));
            assert!(extends(&found, columns), "{name} has {found}");
            superuser.run(&format!("set role {reader}; table pgchorus.{name}; reset role"));
        }

        let login = || Client::login(cluster.node(1).port(), "anyone", "", "public").unwrap();
        let mut anyone = login();
        self.calls.iter().for_each(|Call { sql, gives }| anyone.sees(sql, gives));
        for (setting, values) in &self.settings {
            let write_with = |value: &str| {
                let mut client = login();
                client.attempt(&format!("set {setting} = {value}"))?;
                client.attempt("insert into stock default values")
            };
            for value in values {
                write_with(value).unwrap_or_else(|error| panic!("{setting} = {value}: {error}"));
            }
            assert!(write_with("other").is_err_and(|error| error.is("22023")), "{setting} is ignored");
        }
    }
}

/// Whether one comma-separated list starts with the other.
fn extends(found: &str, listed: &str) -> bool {
    format!("{found},").starts_with(&format!("{listed},"))
}
