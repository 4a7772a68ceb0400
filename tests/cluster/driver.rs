//! A real driver. `scripts/compat` runs those of other languages.

use futures_util::future::try_join_all;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Error, NoTls};

use crate::support::{Cluster, shared};

async fn connect(cluster: &Cluster, node: usize) -> Result<Client, Error> {
    let (client, connection) = tokio_postgres::connect(&cluster.node(node).url, NoTls).await?;
    tokio::spawn(connection);
    client.batch_execute(&format!("set search_path = {}", cluster.schema)).await?;
    Ok(client)
}

#[tokio::test]
async fn tokio_postgres_pipelines_nests_and_pages_on_every_node() -> Result<(), Error> {
    let cluster = shared("create table t (id int primary key, node int, data bytea)");
    for node in 1..=3 {
        let mut client = connect(&cluster, node as usize).await?;
        let insert = client.prepare("insert into t values ($1, $2, $3)").await?;
        let put = async |id: i32| client.execute(&insert, &[&id, &node, &&[0_u8, 255][..]]).await;
        try_join_all((node * 100..node * 100 + 20).map(put)).await?;

        let mut transaction = client.transaction().await?;
        let nested = transaction.transaction().await?;
        let duplicate = nested.execute(&insert, &[&(node * 100), &node, &None::<&[u8]>]).await.unwrap_err();
        assert_eq!(duplicate.code(), Some(&SqlState::UNIQUE_VIOLATION));
        nested.rollback().await?;
        let portal = transaction.bind("delete from t where node = $1 and id % 2 = 0 returning id", &[&node]).await?;
        assert_eq!(transaction.query_portal(&portal, 3).await?.len(), 3);
        transaction.commit().await?;
    }
    cluster.all_see("select count(*), min(data::text) from t", "30|\\x00ff");
    Ok(())
}
