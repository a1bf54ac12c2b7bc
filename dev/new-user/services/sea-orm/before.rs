// Takes orders from standard input. Each is recorded in PostgreSQL and paid for in MariaDB.

use std::{env, io};

use sea_orm::sea_query::{Expr, ExprTrait};
use sea_orm::{ActiveModelTrait, ColumnTrait, EntityTrait, QueryFilter, Set, TransactionTrait};
use sea_orm::{Database, DatabaseConnection, DatabaseTransaction};

// Queries begin.
mod orders {
    use sea_orm::entity::prelude::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
    #[sea_orm(table_name = "orders")]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        pub id: i64,
        pub amount: i64,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

mod stock {
    use sea_orm::entity::prelude::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
    #[sea_orm(table_name = "stock")]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        pub id: i64,
        pub sold: i64,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

mod payments {
    use sea_orm::entity::prelude::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
    #[sea_orm(table_name = "payments")]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        pub id: i64,
        pub amount: i64,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

mod account {
    use sea_orm::entity::prelude::*;

    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
    #[sea_orm(table_name = "account")]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        pub id: i64,
        pub balance: i64,
    }

    impl ActiveModelBehavior for ActiveModel {}
}

async fn record(db: &DatabaseConnection, id: i64, amount: i64) -> anyhow::Result<()> {
    let txn = db.begin().await?;
    orders::ActiveModel { id: Set(id), amount: Set(amount) }.insert(&txn).await?;
    count_sale(&txn).await?;
    Ok(txn.commit().await?)
}

async fn count_sale(txn: &DatabaseTransaction) -> anyhow::Result<()> {
    stock::Entity::update_many()
        .col_expr(stock::Column::Sold, Expr::col(stock::Column::Sold).add(1))
        .filter(stock::Column::Id.eq(1))
        .exec(txn)
        .await?;
    Ok(())
}

async fn charge(db: &DatabaseConnection, id: i64, amount: i64) -> anyhow::Result<()> {
    db.transaction(|txn| {
        Box::pin(async move {
            payments::ActiveModel { id: Set(id), amount: Set(amount) }.insert(txn).await?;
            account::Entity::update_many()
                .col_expr(account::Column::Balance, Expr::col(account::Column::Balance).sub(amount))
                .filter(account::Column::Id.eq(1))
                .exec(txn)
                .await
        })
    })
    .await?;
    Ok(())
}
// Queries end.

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let shop = Database::connect(env::var("PG_URL")?).await?;
    let bank = Database::connect(env::var("MARIADB_URL")?).await?;

    let place = async |id, amount| -> anyhow::Result<()> {
        record(&shop, id, amount).await?;
        charge(&bank, id, amount).await
    };
    for line in io::stdin().lines() {
        let line = line?;
        let (id, amount) = line.split_once(' ').unwrap_or_default();
        let placed = place(id.parse()?, amount.parse()?).await;
        println!("{} {id}", if placed.is_ok() { "ok" } else { "failed" });
    }
    Ok(())
}
