//! The caller's middleware for reqwest.

use http::{Extensions, Uri};
use jta_xa::BoxFuture;
use reqwest::{Request, Response};
use reqwest_middleware::{ClientBuilder, Error, Middleware, Next, Result};

use crate::peer::{Peer, find};

/// Builds a reqwest client that carries the caller's transaction to `peers`. Needs the feature
/// `reqwest`.
///
/// A request to any other URL passes as it is. **The client follows no redirect**, whatever
/// `builder` says: reqwest would send the token on to wherever one leads. Its TLS and its proxies
/// are those of `builder`.
///
/// A request fails with a [`jta_tm::Error`] as [`Peer::send`] does, or with reqwest's error. After
/// either, and after its future is dropped, the transaction may only be able to roll back.
///
/// # Errors
/// Those of [`reqwest::ClientBuilder::build`].
pub fn reqwest_client(
    builder: reqwest::ClientBuilder,
    peers: impl IntoIterator<Item = Peer>,
) -> reqwest::Result<ClientBuilder> {
    let client = builder.redirect(reqwest::redirect::Policy::none()).build()?;
    Ok(ClientBuilder::new(client).with(Peers(peers.into_iter().collect())))
}

struct Peers(Vec<Peer>);

impl Middleware for Peers {
    fn handle<'peers, 'extensions, 'next, 'future>(
        &'peers self,
        mut request: Request,
        extensions: &'extensions mut Extensions,
        next: Next<'next>,
    ) -> BoxFuture<'future, Result<Response>>
    where
        'peers: 'future,
        'extensions: 'future,
        'next: 'future,
    {
        Box::pin(async move {
            let url: Uri = request.url().as_str().parse().map_err(Error::middleware)?;
            let Some(peer) = find(&self.0, &url) else {
                return next.run(request, extensions).await;
            };
            let counted = peer.request_async(&url).await.map_err(Error::middleware)?;
            counted.apply(request.headers_mut());
            let waited = counted.wait(next.run(request, extensions)).await;
            let (counted, response) = waited.map_err(Error::middleware)?;
            let response = response?;
            counted
                .finish_with(response.status(), response.headers())
                .map_err(Error::middleware)?;
            Ok(response)
        })
    }
}
