use jta_pool::AsyncPool;
use jta_sqlx::{AsyncMySqlSource, AsyncPgSource, sqlx};
use jta_tm::{Manager, transactional};

/// The most that a customer may owe, in cents.
pub const CREDIT_LIMIT: i64 = 100_000;

/// One order, as a client sends it.
#[derive(Debug, serde::Deserialize)]
pub struct Order {
    /// Chosen by the client, so that one who heard no answer can safely send the order again.
    pub id: i64,
    /// Who pays: 1 to 64 bytes.
    pub customer: String,
    /// What is bought.
    pub item: String,
    /// The price.
    pub cents: u32,
}

/// Why an order was not placed, or may not have been.
#[derive(Debug, thiserror::Error)]
pub enum OrderError {
    /// The order is malformed.
    #[error("a customer's name has 1 to 64 bytes, and no text may hold a NUL")]
    Invalid,
    /// It was placed before.
    #[error("an order with this id exists already")]
    Duplicate,
    /// It would take the customer over the [`CREDIT_LIMIT`].
    #[error("the customer would owe more than {CREDIT_LIMIT} cents")]
    OverLimit,
    /// A statement failed.
    #[error(transparent)]
    Statement(#[from] sqlx::Error),
    /// There was no connection to be had, or the transaction did not end in a known commit.
    #[error(transparent)]
    Transaction(#[from] jta_tm::Error),
}

/// The manager and a pool for each database. Clones are cheap.
#[derive(Debug, Clone)]
pub struct Shop {
    pub(crate) tm: Manager,
    orders: AsyncPool<AsyncPgSource>,
    billing: AsyncPool<AsyncMySqlSource>,
}

impl Shop {
    /// Creates the pools, which starts recovery of whatever an earlier run left, and the tables.
    ///
    /// # Errors
    /// If a database is out of reach, or unfit for two-phase commit.
    pub async fn open(tm: &Manager, orders_url: &str, billing_url: &str) -> anyhow::Result<Self> {
        let orders = AsyncPool::new(tm, "orders", AsyncPgSource::new(orders_url)?).await?;
        let billing = AsyncPool::new(tm, "billing", AsyncMySqlSource::new(billing_url)?).await?;

        // Outside a transaction, pooled connections are ordinary ones.
        let table = "CREATE TABLE IF NOT EXISTS orders
            (id bigint PRIMARY KEY, customer text NOT NULL, item text NOT NULL, cents bigint NOT NULL)";
        sqlx::query(table).execute(&mut orders.get().await?).await?;
        let table = "CREATE TABLE IF NOT EXISTS account
            (customer varbinary(64) PRIMARY KEY, due bigint NOT NULL)";
        sqlx::query(table).execute(&mut billing.get().await?).await?;

        Ok(Self { tm: tm.clone(), orders, billing })
    }

    /// Records the order and charges the customer. It joins the request's transaction, and any other
    /// caller gets one of its own.
    ///
    /// # Errors
    /// See [`OrderError`]. After any of them it is safe to send the same order again.
    #[transactional(manager = self.tm)]
    pub async fn place(&self, order: &Order) -> Result<(), OrderError> {
        let Order { customer, item, .. } = order;
        if !(1..=64).contains(&customer.len()) || customer.contains('\0') || item.contains('\0') {
            return Err(OrderError::Invalid);
        }
        self.record(order).await?;
        self.charge(order).await
    }

    async fn record(&self, order: &Order) -> Result<(), OrderError> {
        let insert =
            sqlx::query("INSERT INTO orders VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING")
                .bind(order.id)
                .bind(&order.customer)
                .bind(&order.item)
                .bind(i64::from(order.cents));
        match insert.execute(&mut self.orders.get().await?).await?.rows_affected() {
            0 => Err(OrderError::Duplicate),
            _ => Ok(()),
        }
    }

    async fn charge(&self, order: &Order) -> Result<(), OrderError> {
        let mut billing = self.billing.get().await?;
        sqlx::query(
            "INSERT INTO account VALUES (?, ?) ON DUPLICATE KEY UPDATE due = due + VALUES(due)",
        )
        .bind(&order.customer)
        .bind(order.cents)
        .execute(&mut billing)
        .await?;
        let due: i64 = sqlx::query_scalar("SELECT due FROM account WHERE customer = ?")
            .bind(&order.customer)
            .fetch_one(&mut billing)
            .await?;
        if due > CREDIT_LIMIT { Err(OrderError::OverLimit) } else { Ok(()) }
    }
}
