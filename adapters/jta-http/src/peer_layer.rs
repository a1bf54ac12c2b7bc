//! The caller's tower layer.

use std::sync::Arc;
use std::task::{Context, Poll};

use http::{Request, Response};
use jta_xa::{BoxError, BoxFuture};
use tower_layer::Layer;
use tower_service::Service;

use crate::peer::{Peer, find};

/// Makes an HTTP client carry the caller's transaction to peers. Needs the feature `tower`.
///
/// A request to any other URL passes as it is. Put the layer next to the client, **inside any layer
/// that follows redirects**, so that it checks each URL that the token goes to.
///
/// The service fails with a [`jta_tm::Error`] as [`Peer::send`] does, or with the client's error.
/// After either, and after its future is dropped, the transaction may only be able to roll back.
#[derive(Debug, Clone)]
pub struct PeerLayer(Arc<[Peer]>);

impl PeerLayer {
    /// A layer for these peers.
    pub fn new(peers: impl IntoIterator<Item = Peer>) -> Self {
        Self(peers.into_iter().collect())
    }
}

impl<S> Layer<S> for PeerLayer {
    type Service = PeerService<S>;

    fn layer(&self, inner: S) -> PeerService<S> {
        PeerService { peers: self.0.clone(), inner }
    }
}

/// The service of a [`PeerLayer`].
#[derive(Debug, Clone)]
pub struct PeerService<S> {
    peers: Arc<[Peer]>,
    inner: S,
}

impl<S, B, R> Service<Request<B>> for PeerService<S>
where
    S: Service<Request<B>, Response = Response<R>> + Clone + Send + 'static,
    S::Future: Send,
    S::Error: Into<BoxError>,
    B: Send + 'static,
{
    type Response = Response<R>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Response<R>, BoxError>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(context).map_err(Into::into)
    }

    fn call(&mut self, mut request: Request<B>) -> Self::Future {
        // The service that is ready goes with the request.
        let clone = self.inner.clone();
        let mut inner = std::mem::replace(&mut self.inner, clone);
        let peer = find(&self.peers, request.uri()).cloned();
        // The transaction is that of whoever polls this.
        Box::pin(async move {
            let Some(peer) = peer else { return inner.call(request).await.map_err(Into::into) };
            let url = request.uri().clone();
            let counted = peer.request_async(&url).await?;
            counted.apply(request.headers_mut());
            let (counted, response) = counted.wait(inner.call(request)).await?;
            let response = response.map_err(Into::<BoxError>::into)?;
            counted.finish_with(response.status(), response.headers())?;
            Ok(response)
        })
    }
}
