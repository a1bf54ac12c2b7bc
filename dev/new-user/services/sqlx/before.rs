// Takes orders from standard input. Each is recorded in PostgreSQL and paid for in MariaDB.

use std::{env, io};

use sqlx::{Acquire, Executor, MySql, Postgres};

// Queries begin.
async fn record(
    db: impl Acquire<'_, Database = Postgres>,
    id: i64,
    amount: i64,
) -> sqlx::Result<()> {
    let mut tx = db.begin().await?;
    let insert = sqlx::query("INSERT INTO orders (id, amount) VALUES ($1, $2)");
    insert.bind(id).bind(amount).execute(&mut *tx).await?;
    count_sale(&mut *tx).await?;
    tx.commit().await
}

async fn count_sale(db: impl Executor<'_, Database = Postgres>) -> sqlx::Result<()> {
    sqlx::query("UPDATE stock SET sold = sold + 1 WHERE id = 1").execute(db).await?;
    Ok(())
}

async fn charge(db: impl Acquire<'_, Database = MySql>, id: i64, amount: i64) -> sqlx::Result<()> {
    let mut tx = db.begin().await?;
    let insert = sqlx::query("INSERT INTO payments (id, amount) VALUES (?, ?)");
    insert.bind(id).bind(amount).execute(&mut *tx).await?;
    let update = sqlx::query("UPDATE account SET balance = balance - ? WHERE id = 1");
    update.bind(amount).execute(&mut *tx).await?;
    tx.commit().await
}
// Queries end.

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let shop = sqlx::PgPool::connect(&env::var("PG_URL")?).await?;
    let bank = sqlx::MySqlPool::connect(&env::var("MARIADB_URL")?).await?;

    let place = async |id, amount| -> anyhow::Result<()> {
        record(&shop, id, amount).await?;
        charge(&bank, id, amount).await?;
        Ok(())
    };
    for line in io::stdin().lines() {
        let line = line?;
        let (id, amount) = line.split_once(' ').unwrap_or_default();
        let placed = place(id.parse()?, amount.parse()?).await;
        println!("{} {id}", if placed.is_ok() { "ok" } else { "failed" });
    }
    Ok(())
}
