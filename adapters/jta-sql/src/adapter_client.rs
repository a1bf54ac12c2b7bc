//! The macros for an adapter whose client has the methods of a driver, and no state of its own.

/// Declares the source, connection and client types of a blocking driver. The client has the fields
/// `core`, a [`Client`](crate::Client), and `runner`; the driver adds its statement methods. With
/// `held`, it also has a field for what one call must keep until the next.
#[macro_export]
macro_rules! blocking_adapter {
    (
        wire = $wire:ty, runner = $runner:ty $(, held = $held:ty)?;
        $(#[$source_docs:meta])* pub struct $source:ident;
        $(#[$connection_docs:meta])* pub struct $connection:ident;
        $(#[$client_docs:meta])* pub struct $client:ident;
    ) => {
        $crate::blocking_source! {
            wire = $wire, runner = $runner, new = $crate::Source::new;
            client: $client = |connection, core| $client {
                $(held: None::<$held>,)?
                runner: Clone::clone(&connection.runner),
                core,
            };
            $(#[$source_docs])* pub struct $source;
            $(#[$connection_docs])* pub struct $connection;
        }

        $(#[$client_docs])*
        #[derive(Debug)]
        pub struct $client {
            $(pub(crate) held: Option<$held>,)?
            pub(crate) runner: $runner,
            pub(crate) core: $crate::Client<$wire>,
        }

        const _: () = {
            use $crate::jta_xa::*;
            use $crate::{LocalTransaction, Runner};

            impl Drop for $client {
                fn drop(&mut self) {
                    $(self.held = None::<$held>;)?
                    if let Some(release) = self.core.release() {
                        self.runner.block_on(release);
                    }
                }
            }

            impl $client {
                /// Begins a transaction in this database alone.
                ///
                /// # Errors
                /// `XAER_PROTO` if the client belongs to a global transaction; `XAER_OUTSIDE` if a
                /// local one is open; `XAER_RMFAIL`.
                pub fn transaction(&mut self) -> XaResult<LocalTransaction<'_, Self>> {
                    let (core, runner) = (self.core.share(), Clone::clone(&self.runner));
                    LocalTransaction::begin(self, core, runner, |_client| {
                        $(_client.held = None::<$held>;)?
                    })
                }
            }
        };
    };
}

/// Declares the source, connection and client types of an async driver. The client has the field
/// `core`, a [`Client`](crate::Client); the driver adds its statement methods. With `held`, it also
/// has a field for what one call must keep until the next.
#[macro_export]
macro_rules! async_adapter {
    (
        wire = $wire:ty, begin = $begin:ident $(, held = $held:ty)?;
        $(#[$source_docs:meta])* pub struct $source:ident;
        $(#[$connection_docs:meta])* pub struct $connection:ident;
        $(#[$client_docs:meta])* pub struct $client:ident;
    ) => {
        $crate::async_source! {
            wire = $wire, new = $crate::Source::new;
            client: $client = |_, core| $client { $(held: None::<$held>,)? core };
            $(#[$source_docs])* pub struct $source;
            $(#[$connection_docs])* pub struct $connection;
        }

        $(#[$client_docs])*
        #[derive(Debug)]
        pub struct $client {
            $(pub(crate) held: Option<$held>,)?
            pub(crate) core: $crate::Client<$wire>,
        }

        const _: () = {
            use $crate::AsyncLocalTransaction;
            use $crate::jta_xa::*;

            impl Drop for $client {
                fn drop(&mut self) {
                    $(self.held = None::<$held>;)?
                    if let Some(release) = self.core.release()
                        && let Ok(runtime) = ::tokio::runtime::Handle::try_current()
                    {
                        runtime.spawn(release);
                    }
                }
            }

            impl $client {
                /// Begins a transaction in this database alone. Cancelling may close the
                /// connection.
                ///
                /// # Errors
                /// `XAER_PROTO` if the client belongs to a global transaction; `XAER_OUTSIDE` if a
                /// local one is open; `XAER_RMFAIL`.
                pub async fn $begin(&mut self) -> XaResult<AsyncLocalTransaction<'_, Self>> {
                    let core = self.core.share();
                    AsyncLocalTransaction::begin(self, core, |_client| {
                        $(_client.held = None::<$held>;)?
                    })
                    .await
                }
            }
        };
    };
}
