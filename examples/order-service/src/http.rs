use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Json, Router};
use jta_tower::TransactionLayer;

use crate::{Order, OrderError, Shop};

/// Serves `POST /orders`, each in a transaction that commits before its 201 leaves. Any error status
/// rolls back.
///
/// When a client hangs up, axum drops the request. That needs no code here: before the commit has
/// begun the transaction rolls back, and afterwards the manager finishes it. A client that hears no
/// answer or a 5xx sends its order again, and the order's id tells whether it was placed before.
pub fn router(shop: Shop) -> Router {
    let transactions = TransactionLayer::new(&shop.tm).timeout(Duration::from_secs(30));
    Router::new().route("/orders", post(place)).route_layer(transactions).with_state(shop)
}

async fn place(
    State(shop): State<Shop>,
    Json(order): Json<Order>,
) -> Result<StatusCode, OrderError> {
    shop.place(&order).await?;
    Ok(StatusCode::CREATED)
}

impl IntoResponse for OrderError {
    fn into_response(self) -> Response {
        let status = match self {
            Self::Invalid => StatusCode::UNPROCESSABLE_ENTITY,
            Self::Duplicate => StatusCode::CONFLICT,
            Self::OverLimit => StatusCode::PAYMENT_REQUIRED,
            Self::Statement(_) | Self::Transaction(_) => {
                eprintln!("an order failed: {self}");
                return (StatusCode::SERVICE_UNAVAILABLE, "send the order again\n").into_response();
            }
        };
        (status, format!("{self}\n")).into_response()
    }
}
