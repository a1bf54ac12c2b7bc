//! Starts the order service, and stops it in good order on Ctrl-C.

use std::env;
use std::time::Duration;

use anyhow::{Context, bail};
use jta_tm::Manager;
use order_service::{Shop, router};
use tokio::net::TcpListener;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let [log, address] = &env::args().skip(1).collect::<Vec<_>>()[..] else {
        bail!("usage: ORDERS_URL=postgres://… BILLING_URL=mysql://… order-service LOG_DIR ADDRESS");
    };
    let url = |name| env::var(name).ok().with_context(|| format!("set {name} to a database's URL"));
    let (orders_url, billing_url) = (url("ORDERS_URL")?, url("BILLING_URL")?);

    let tm = Manager::open(log)?;
    let shop = Shop::open(&tm, &orders_url, &billing_url).await?;
    let listener =
        TcpListener::bind(address).await.with_context(|| format!("listen on {address}"))?;
    println!("listening on {}", listener.local_addr()?);

    let ctrl_c = async { drop(tokio::signal::ctrl_c().await) };
    axum::serve(listener, router(shop)).with_graceful_shutdown(ctrl_c).await?;
    // Commits whose clients have hung up may still be running, and they need the runtime.
    Ok(tm.shutdown_async(Duration::from_secs(10)).await?)
}
