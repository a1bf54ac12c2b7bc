use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Json, Router};

use crate::{Order, OrderError, Shop};

/// Serves `POST /orders`.
pub fn router(shop: Shop) -> Router {
    Router::new().route("/orders", post(place)).with_state(shop)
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
                // This covers an unknown outcome too: the next try then finds out, by its id.
                return (StatusCode::SERVICE_UNAVAILABLE, "send the order again\n").into_response();
            }
        };
        (status, format!("{self}\n")).into_response()
    }
}
