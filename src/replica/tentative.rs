//! Applies the steps that only a protocol with tentative commits makes.

use tokio_postgres::Client;

use super::Error;
use crate::writeset::{Change, Increments, Step};

const ROWS_PER_CALL: usize = 5000;

fn images<'a>(changes: impl Iterator<Item = &'a Change<'a>>) -> (Vec<Option<&'a str>>, Vec<Option<&'a str>>) {
    changes.map(|change| (change.before().map(|row| row.image), change.after().map(|row| row.image))).unzip()
}

pub async fn increment(client: &Client, Increments { rows, counters }: &Increments<'_>) -> Result<(), Error> {
    for changes in rows.changes.chunks(ROWS_PER_CALL) {
        let (old, new) = images(changes.iter());
        client.execute("select pgchorus.increment($1, $2, $3, $4)", &[&rows.table, counters, &old, &new]).await?;
    }
    Ok(())
}

pub async fn list_dead(client: &Client, steps: &[Step<'_>]) -> Result<(), Error> {
    let (mut obituaries, mut rows) = (Vec::new(), Vec::new());
    for step in steps {
        let Step::Obituary(obituary, tables) = step else { continue };
        obituaries.push(obituary);
        for table in tables {
            rows.extend(table.changes.iter().map(|change| (&obituary.id, table.table, change)));
        }
    }
    for obituaries in obituaries.chunks(ROWS_PER_CALL) {
        let json = serde_json::to_string(obituaries).expect("it is plain data");
        client.execute("select pgchorus.record_aborted($1::text::json)", &[&json]).await?;
    }
    for rows in rows.chunks(ROWS_PER_CALL) {
        let (ids, tables): (Vec<_>, Vec<_>) = rows.iter().map(|&(id, table, _)| (id, table)).unzip();
        let (old, new) = images(rows.iter().map(|&(.., change)| change));
        let insert =
            "insert into pgchorus.dead_row select * from unnest($1::text[], $2::text[], $3::text[], $4::text[])";
        client.execute(insert, &[&ids, &tables, &old, &new]).await?;
    }
    Ok(())
}
