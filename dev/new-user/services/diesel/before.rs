// Takes orders from standard input. Each is recorded in PostgreSQL and paid for in MariaDB.

use std::{env, io};

use diesel::prelude::*;
use diesel::r2d2::{ConnectionManager, Pool};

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

fn record(conn: &mut PgConnection, order: &Order) -> QueryResult<usize> {
    conn.transaction(|conn| {
        diesel::insert_into(orders::table).values(order).execute(conn)?;
        diesel::update(stock::table.find(1)).set(stock::sold.eq(stock::sold + 1)).execute(conn)
    })
}

fn charge(conn: &mut MysqlConnection, order: &Order) -> QueryResult<usize> {
    conn.transaction(|conn| {
        diesel::insert_into(payments::table).values(order).execute(conn)?;
        let balance = account::balance.eq(account::balance - order.amount);
        diesel::update(account::table.find(1)).set(balance).execute(conn)
    })
}
// Queries end.

fn main() -> anyhow::Result<()> {
    let shop = Pool::new(ConnectionManager::<PgConnection>::new(env::var("PG_URL")?))?;
    let bank = Pool::new(ConnectionManager::<MysqlConnection>::new(env::var("MARIADB_URL")?))?;

    let place = |order: &Order| -> anyhow::Result<()> {
        let (mut shop, mut bank) = (shop.get()?, bank.get()?);
        record(&mut shop, order)?;
        charge(&mut bank, order)?;
        Ok(())
    };
    for line in io::stdin().lines() {
        let line = line?;
        let (id, amount) = line.split_once(' ').unwrap_or_default();
        let order = Order { id: id.parse()?, amount: amount.parse()? };
        let placed = place(&order);
        println!("{} {id}", if placed.is_ok() { "ok" } else { "failed" });
    }
    Ok(())
}
