//! Reaches every database of the cluster, even one that was created with ALLOW_CONNECTIONS false.
//!
//! Such a database is opened for a moment. It stays in the home database's `pgchorus.closed_database` until it has been
//! closed again, so a crash cannot leave it open on one node alone.

use tokio_postgres::types::Type;

use super::{Connection, Error, Server};

pub struct Visit<'a> {
    pub connection: Connection,
    home: &'a Connection,
    /// The statements that close the database again, if it was closed.
    closing: Option<String>,
}

impl Connection {
    /// For the home database, whenever all the others have to change.
    pub async fn queue_closed_databases(&self) -> Result<(), Error> {
        let queue = "insert into pgchorus.closed_database select oid from pg_database
                     where not datallowconn and datname <> 'template0' and datconnlimit >= -1 on conflict do nothing";
        Ok(self.client.batch_execute(queue).await?)
    }

    /// Asks this, the home database. What a client wrote during a visit, the other nodes could not apply.
    pub async fn is_open_to_clients(&self, name: &str) -> Result<bool, Error> {
        let query = "select from pg_database
                     where datname = $1 and datallowconn and oid not in (table pgchorus.closed_database)";
        Ok(!self.client.query_typed(query, &[(&name, Type::NAME)]).await?.is_empty())
    }

    /// Those that are open, or queued in this, the home database.
    pub async fn databases_to_visit(&self) -> Result<Vec<String>, Error> {
        let query = "select datname from pg_database
                     where datconnlimit >= -1 and (datallowconn or oid in (table pgchorus.closed_database))";
        self.texts(query).await
    }
}

impl Server {
    pub async fn visit<'a>(&self, home: &'a Connection, name: &str) -> Result<Visit<'a>, Error> {
        let query = "select oid, format('alter database %I allow_connections', datname) from pg_database
                     where datname = $1 and (not datallowconn or oid in (table pgchorus.closed_database))";
        let mut closing = None;
        if let Some(row) = home.client.query_opt(query, &[&name]).await? {
            let (oid, allow): (u32, &str) = (row.get(0), row.get(1));
            let opening =
                format!("insert into pgchorus.closed_database values ({oid}) on conflict do nothing; {allow} true");
            home.client.batch_execute(&opening).await?;
            closing = Some(format!("{allow} false; delete from pgchorus.closed_database where datid = {oid}"));
        }
        Ok(Visit { connection: self.connect(name).await?, home, closing })
    }
}

impl Visit<'_> {
    pub async fn end(self) -> Result<(), Error> {
        if let Some(closing) = &self.closing {
            self.home.client.batch_execute(closing).await?;
        }
        Ok(())
    }
}
