// Takes orders from standard input. Each is recorded in PostgreSQL and paid for in MariaDB.

use std::{env, io};

use diesel::prelude::*;
use diesel_async::pooled_connection::{AsyncDieselConnectionManager as Config, deadpool::Pool};
use diesel_async::{AsyncConnection, RunQueryDsl};
use diesel_async::{AsyncMysqlConnection, AsyncPgConnection};

// Queries begin.
diesel::table! { orders { id -> BigInt, amount -> BigInt } }
diesel::table! { stock { id -> BigInt, sold -> BigInt } }
diesel::table! { payments { id -> BigInt, amount -> BigInt } }
diesel::table! { account { id -> BigInt, balance -> BigInt } }

#[derive(Insertable)]
#[diesel(table_name = orders)]
#[diesel(table_name = payments)]
struct Order {
    id: i64,
    amount: i64,
}

async fn record(conn: &mut AsyncPgConnection, order: &Order) -> QueryResult<usize> {
    conn.transaction(async |conn| {
        diesel::insert_into(orders::table).values(order).execute(conn).await?;
        let sold = stock::sold.eq(stock::sold + 1);
        diesel::update(stock::table.find(1)).set(sold).execute(conn).await
    })
    .await
}

async fn charge(conn: &mut AsyncMysqlConnection, order: &Order) -> QueryResult<usize> {
    conn.transaction(async |conn| {
        diesel::insert_into(payments::table).values(order).execute(conn).await?;
        let balance = account::balance.eq(account::balance - order.amount);
        diesel::update(account::table.find(1)).set(balance).execute(conn).await
    })
    .await
}
// Queries end.

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let (pg_url, mariadb_url) = (env::var("PG_URL")?, env::var("MARIADB_URL")?);
    let shop = Pool::builder(Config::<AsyncPgConnection>::new(pg_url)).build()?;
    let bank = Pool::builder(Config::<AsyncMysqlConnection>::new(mariadb_url)).build()?;

    let place = async |order: &Order| -> anyhow::Result<()> {
        let (mut shop, mut bank) = (shop.get().await?, bank.get().await?);
        record(&mut shop, order).await?;
        charge(&mut bank, order).await?;
        Ok(())
    };
    for line in io::stdin().lines() {
        let line = line?;
        let (id, amount) = line.split_once(' ').unwrap_or_default();
        let order = Order { id: id.parse()?, amount: amount.parse()? };
        let placed = place(&order).await;
        println!("{} {id}", if placed.is_ok() { "ok" } else { "failed" });
    }
    Ok(())
}
