//! The identity of a broker's store.
//!
//! A broker offers none: its name is `localhost` unless someone sets it, and its id is new at each
//! start. So the first client leaves a random one in a queue of its own, where it lives and dies
//! with the prepared branches.

use std::sync::Arc;

use crate::channel::{Channel, random_id};
use crate::consumer::browse;
use crate::queue::send_request;
use crate::settings::is_identity;
use crate::{Error, Message};

const QUEUE: &str = "jta.identity";

pub(crate) async fn of_store(channel: &Arc<Channel>) -> Result<String, Error> {
    let identity = match &channel.settings.identity {
        Some(identity) => identity.clone(),
        None => read_or_create(channel).await.map_err(|error| match error {
            Error::Refused { class, message } => {
                let message = format!(
                    "{message}; let this user create, read and write the queue {QUEUE}, or name \
                     the broker's store with ?identity= in the URL"
                );
                Error::Refused { class, message }
            }
            other => other,
        })?,
    };
    Ok(format!("activemq:{identity}"))
}

async fn read_or_create(channel: &Arc<Channel>) -> Result<String, Error> {
    let oldest = async || browse(channel, QUEUE, 1, || Ok(())).await.map(|mut all| all.pop());
    let mut found = oldest().await?;
    if found.is_none() {
        // Clients that race here each add one, and all take the oldest.
        let message = Message::text(random_id().map_err(|error| channel.settings.lost(error))?);
        channel.submit(send_request(channel, QUEUE, &message, None)?)?.reply().await?;
        found = oldest().await?;
    }
    let identity = found.as_ref().and_then(Message::as_text).filter(|text| is_identity(text));
    identity.map(str::to_owned).ok_or_else(|| {
        Error::Invalid(format!(
            "the queue {QUEUE} does not start with the identity of the broker's store; keep other \
             programs off it, or name the store with ?identity= in the URL"
        ))
    })
}
