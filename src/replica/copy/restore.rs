//! Fills one database of the joiner.

use super::extensions;
use crate::format::Format;
use crate::postgres::Connection;
use crate::replica::{Error, Replica};
use crate::wire::sql::{self, Dialect};

/// Each group is one transaction, which must not run out of locks.
const STATEMENTS_PER_GROUP: usize = 50;

/// How often room is made for one row. Each index that cannot take it needs three tries.
const TRIES_MAX: u32 = 24;

pub struct Restore {
    /// Runs the dump's script, which changes its settings.
    definer: Connection,
    loader: Connection,
    table: String,
}

impl Restore {
    /// `script` is the first part of the dump, which makes all the extensions.
    pub async fn begin(replica: &Replica, database: &str, script: &str, format: Format) -> Result<Self, Error> {
        let Replica { server, enrolment, .. } = replica;
        // The script of one extension may look for another on the path that the session began with.
        let schemas = extensions(script).filter_map(|statement| Some(script[statement].rsplit_once(" SCHEMA ")?.1));
        let path = ["pg_catalog"].into_iter().chain(schemas).collect::<Vec<_>>().join(",");
        let definer = server.connect_with(database, &[("search_path", &path)]).await?;
        definer.enrol(enrolment, format).await?;
        let prepare = "set backtrace_functions = pgchorus_housekeeping;
                       select set_config(setting, value, false) from pgchorus.pinned_setting";
        definer.client.batch_execute(prepare).await?;
        Ok(Self { definer, loader: server.connect(database).await?, table: String::new() })
    }

    /// Runs a dump's script, or the next part of it, and readies its tables for their rows.
    pub async fn define(&self, script: &str) -> Result<(), Error> {
        let (client, Script { statements, grantors, grants }) = (&self.definer.client, Script::read(script));
        for group in statements.chunks(STATEMENTS_PER_GROUP) {
            if client.batch_execute(&group.join(";\n")).await.is_err() {
                self.define_one_by_one(group).await?;
            }
        }
        client.execute("select pgchorus.restore_grants($1, $2)", &[&grantors, &grants]).await?;
        client.batch_execute("select pgchorus.restore_user_code()").await?;
        self.loader.adopt_copied().await?;
        Ok(self.loader.client.batch_execute("select pgchorus.postpone_indexes()").await?)
    }

    /// A statement that fails may have met the value of a stub, so it gets another try with nulls for those. Or it may
    /// have inlined an extension's function that needs a search path, as those of earthdistance 1.1 do.
    async fn define_one_by_one(&self, statements: &[String]) -> Result<(), Error> {
        let (client, switch) = (&self.definer.client, "select pgchorus.make_stubs_return_null");
        for statement in statements {
            if let Err(error) = client.batch_execute(statement).await {
                let retry =
                    format!("select pgchorus.stub_user_code(true); {switch}(true); {statement};\n{switch}(false)");
                client.batch_execute(&retry).await.or(Err(error))?;
            }
        }
        Ok(())
    }

    pub async fn begin_table(&mut self, name: String) -> Result<(), Error> {
        self.loader.client.execute("select pgchorus.begin_table($1)", &[&name]).await?;
        self.table = name;
        Ok(())
    }

    pub async fn load(&self, images: &[String]) -> Result<(), Error> {
        let mut pieces = vec![(images, TRIES_MAX)];
        while let Some((piece, tries)) = pieces.pop() {
            let loaded = self.loader.client.execute("select pgchorus.load_rows($1, $2)", &[&self.table, &piece]).await;
            match loaded {
                Ok(_) => {}
                Err(error) if tries == 0 || !self.loader.make_room(&[&self.table], &error).await? => {
                    return Err(error.into());
                }
                // Each row may need a way of its own.
                Err(_) if piece.len() > 1 => pieces.extend(piece.chunks(piece.len().div_ceil(2)).map(|it| (it, tries))),
                Err(_) => pieces.push((piece, tries - 1)),
            }
        }
        Ok(())
    }

    pub async fn run(&self, statements: &[String]) -> Result<(), Error> {
        Ok(self.loader.client.batch_execute(&statements.join(";")).await?)
    }
}

/// Builds those indexes of a database whose code may read any of its tables. One whose code fails or hangs stays out of use.
pub async fn build_indexes(replica: &Replica, database: &str) -> Result<(), Error> {
    let mut connection = replica.server.connect(database).await?;
    let query = "select name, table_name, pg_table_size(indrelid) from pgchorus.suspended_index order by indexrelid";
    for row in connection.client.query(query, &[]).await? {
        let (index, size_bytes): (&str, i64) = (row.get(0), row.get(2));
        let build = async { Ok(connection.client.execute("select pgchorus.build_index($1)", &[&index]).await?) };
        if let Err(error) = replica.limit_user_code(&connection, row.get(1), size_bytes as usize, build).await {
            tracing::warn!(database, index, %error, "an index is out of use; remove the cause, and run REINDEX");
            connection = replica.server.connect(database).await?;
        }
    }
    Ok(())
}

/// A dump's statements, as the restore has to run them.
#[derive(Default)]
struct Script {
    statements: Vec<String>,
    /// Those that another role than the owner has to make, and that role for each.
    grants: Vec<String>,
    grantors: Vec<String>,
}

impl Script {
    fn read(text: &str) -> Self {
        let (mut script, mut grantor) = (Self::default(), None);
        for statement in sql::split(text.as_bytes(), Dialect::default()) {
            let statement = &text[statement.range];
            if let Some(role) = statement.strip_prefix("SET SESSION AUTHORIZATION ") {
                grantor = Some(role);
            } else if statement == "RESET SESSION AUTHORIZATION" {
                grantor = None;
            } else if let Some(role) = grantor {
                script.grantors.push(role.to_owned());
                script.grants.push(restorable(statement));
            } else {
                script.statements.push(restorable(statement));
            }
        }
        script
    }
}

fn restorable(statement: &str) -> String {
    let starts_with = |starts: &[&str]| starts.iter().any(|start| statement.starts_with(start));
    let is_on_ours = [" ON TABLE pgchorus.", " ON FUNCTION pgchorus."].iter().any(|object| statement.contains(object));
    if starts_with(&["CREATE FUNCTION ", "CREATE DOMAIN ", "ALTER DOMAIN "])
        || starts_with(&["ALTER FUNCTION "]) && statement.ends_with(" IMMUTABLE")
    {
        // The rest of the script must run none of the code that this defines.
        format!("{statement};\nselect pgchorus.stub_user_code()")
    } else if starts_with(&["GRANT ", "REVOKE "]) && is_on_ours {
        // A donor of another release has other internal objects.
        let block = format!(
            "begin {statement}; exception when undefined_table or undefined_function or undefined_object then null; end"
        );
        format!("do {}", sql::literal(&block))
    } else {
        statement.to_owned()
    }
}
