//! Each adapter has source, connection and client types of its own, which keep this crate's out of
//! its API. These macros write the first two: every method passes its call on.

/// Declares a source type with the settings that all adapters have.
#[doc(hidden)]
#[macro_export]
macro_rules! source {
    ($(#[$docs:meta])* $source:ident, $wire:ty, $new:expr) => {
        $(#[$docs])*
        #[derive(Debug, Clone)]
        pub struct $source($crate::Source<$wire>);

        impl $source {
            /// Reads a URL, in any of the forms that the crate's front page lists. Does not
            /// connect.
            ///
            /// # Errors
            /// `XAER_INVAL`, naming the part of the URL that is at fault but never its value.
            pub fn new(url: impl AsRef<str>) -> $crate::jta_xa::XaResult<Self> {
                $new(url.as_ref()).map(Self)
            }

            /// Makes the database the *last resource* of its transactions. It is never prepared:
            /// its commit, with a row in the table `jta_markers`, is the decision. That saves
            /// flushes, and works on a server that cannot prepare. A transaction can have one.
            #[must_use]
            pub fn last_resource(mut self) -> Self {
                self.0.options.last_resource = true;
                self
            }

            /// Makes a source that only looks at the database, as `jta list` and `jta check` do.
            /// Its connections create no table and store no identity. They list prepared branches,
            /// and refuse with `XAER_PROTO` to start or finish one. Its `check` also fails on the
            /// settings and tables that another source only warns of.
            #[must_use]
            pub fn for_inspection(mut self) -> Self {
                self.0.options.inspection = true;
                self
            }

            /// Sets the isolation level of all transactions, in place of the server's default.
            #[must_use]
            pub fn isolation_level(mut self, level: $crate::IsolationLevel) -> Self {
                self.0.options.isolation_level = Some(level);
                self
            }

            /// Gives the current password or token, in place of the URL's. Each new connection asks
            /// for it: the pool's, recovery's, and the one that stops a statement.
            ///
            /// `provider` runs on a thread of its own, so it may block. If it fails, panics or
            /// outlasts the [connect timeout](Self::connect_timeout), that connection fails with
            /// `XAER_RMFAIL`, and the next one asks again. The text of its error is shown.
            #[must_use]
            pub fn password_provider(
                mut self,
                provider: impl Fn() -> Result<String, $crate::jta_xa::BoxError>
                + Send
                + Sync
                + 'static,
            ) -> Self {
                self.0.options.password_provider = Some($crate::PasswordProvider::new(provider));
                self
            }

            /// Sets how long opening a connection may take in all, from asking for the password to
            /// setting the session up. The hosts of a list share that time. The default is the
            /// URL's `connect_timeout`, or else 10 seconds.
            #[must_use]
            pub fn connect_timeout(mut self, timeout: ::std::time::Duration) -> Self {
                self.0.options.connect_timeout = timeout;
                self
            }

            /// Sets how long the server may take to answer a prepare, commit, rollback or scan,
            /// before the connection is closed with `XAER_RMFAIL`. The default is 30 seconds. The
            /// application's statements are bounded by their transaction's timeout instead.
            #[must_use]
            pub fn network_timeout(mut self, timeout: ::std::time::Duration) -> Self {
                self.0.options.network_timeout = timeout;
                self
            }
        }
    };
}

/// Implements the traits of a resource, its markers and its savepoints, with each call wrapped by
/// the macro `$call`, and with `$more` methods of the resource.
#[doc(hidden)]
#[macro_export]
macro_rules! resource {
    ($connection:ident, $resource:ident, $markers:ident, $savepoints:ident, $call:ident $(, $more:item)*) => {
        impl $resource for $connection {
            fn info(&self) -> &ResourceInfo {
                self.core.info()
            }

            $call!(start(xid: &Xid, flags: [Flags]) -> ());
            $call!(start_with(xid: &Xid, characteristics: [Characteristics]) -> ());
            $call!(open_snapshot(xid: &Xid) -> ());
            $call!(end(xid: &Xid, flags: [Flags]) -> ());
            $call!(prepare(xid: &Xid) -> Vote);
            $call!(commit(xid: &Xid, one_phase: [bool]) -> ());
            $call!(rollback(xid: &Xid) -> ());
            $call!(forget(xid: &Xid) -> ());
            $call!(recover(flags: [Flags]) -> Vec<Xid>);
            $call!(interrupt(xid: &Xid) -> ());
            $call!(lock_waits() -> Vec<LockWait>);

            fn session_activity(&self, xid: Option<&Xid>) -> Option<SessionActivity> {
                self.core.session_activity(xid)
            }

            fn prepared_at(&self, xid: &Xid) -> Option<::std::time::SystemTime> {
                self.core.prepared_at(xid)
            }

            fn marker_store(&self) -> Option<&dyn $markers> {
                Some(self)
            }

            fn savepoints(&self) -> Option<&dyn $savepoints> {
                Some(self)
            }

            $($more)*
        }

        impl $savepoints for $connection {
            $call!(set_savepoint(xid: &Xid, savepoint: [u32]) -> ());
            $call!(release_savepoint(xid: &Xid, savepoint: [u32]) -> ());
            $call!(rollback_to_savepoint(xid: &Xid, savepoint: [u32]) -> ());
        }

        impl $markers for $connection {
            $call!(commit_with_marker(xid: &Xid, marker: &Marker) -> ());
            $call!(settle(transaction: &TransactionId) -> Option<Marker>);
            $call!(markers(prefix: &[u8]) -> Vec<Marker>);
            $call!(delete_markers(transactions: &[TransactionId]) -> ());
            $call!(hold_markers(limit: [::std::time::Duration]) -> ());
            $call!(find_markers(transactions: &[TransactionId]) -> Vec<TransactionId>);
            $call!(release_markers() -> ());
        }
    };
}

/// A blocking trait method that passes its call on.
#[doc(hidden)]
#[macro_export]
macro_rules! blocking_call {
    ($name:ident($($argument:ident: $(&$borrowed:ty)? $([$owned:ty])?),*) -> $output:ty) => {
        fn $name(&self, $($argument: $(&$borrowed)? $($owned)?),*) -> XaResult<$output> {
            $crate::Runner::block_on(&self.runner, self.core.$name($($argument),*))
        }
    };
}

/// An async trait method that passes its call on.
#[doc(hidden)]
#[macro_export]
macro_rules! async_call {
    ($name:ident($($argument:ident: $(&$borrowed:ty)? $([$owned:ty])?),*) -> $output:ty) => {
        fn $name<'a>(
            &'a self,
            $($argument: $(&'a $borrowed)? $($owned)?),*
        ) -> BoxFuture<'a, XaResult<$output>> {
            Box::pin(self.core.$name($($argument),*))
        }
    };
}

/// Declares the source and connection types of a blocking driver. `new` makes a
/// [`Source`](crate::Source) of a URL. `client` makes the driver's client of the connection and a
/// [`Client`](crate::Client). With `shared`, the connection has a field for its clients to share.
#[macro_export]
macro_rules! blocking_source {
    (
        wire = $wire:ty, runner = $runner:ty, new = $new:expr $(, shared = $shared:ty)?;
        client: $client:ty = $make:expr;
        $(#[$source_docs:meta])* pub struct $source:ident;
        $(#[$connection_docs:meta])* pub struct $connection:ident;
    ) => {
        $crate::source!($(#[$source_docs])* $source, $wire, $new);

        $(#[$connection_docs])*
        #[derive(Debug)]
        pub struct $connection {
            core: $crate::Connection<$wire>,
            runner: $runner,
            $(shared: $shared,)?
        }

        const _: () = {
            use $crate::jta_xa::*;
            use $crate::{Runner, blocking_call};

            $crate::resource!(
                $connection, XaResource, MarkerStore, Savepoints, blocking_call,
                fn send_prepare(&self, xid: &Xid) -> Option<SentCall<'_, Vote>> {
                    let xid = xid.clone();
                    self.runner.send(async move { self.core.prepare(&xid).await })
                },
                fn send_commit(&self, xid: &Xid) -> Option<SentCall<'_, ()>> {
                    let xid = xid.clone();
                    self.runner.send(async move { self.core.commit(&xid, false).await })
                }
            );

            impl XaDataSource for $source {
                type Connection = $connection;

                fn connect(&self) -> XaResult<$connection> {
                    let runner = <$runner as Runner>::new()?;
                    let core = runner.block_on(self.0.connect())?;
                    Ok($connection { core, runner $(, shared: <$shared>::default())? })
                }

                fn connect_before(&self, end: ::std::time::Instant) -> XaResult<$connection> {
                    let runner = <$runner as Runner>::new()?;
                    let core = runner.block_on(self.0.connect_before(Some(end)))?;
                    Ok($connection { core, runner $(, shared: <$shared>::default())? })
                }

                fn check(&self) -> XaResult<()> {
                    <$runner as Runner>::new()?.block_on(self.0.check())
                }
            }

            impl XaConnection for $connection {
                type Client = $client;

                fn client(&self, gate: Gate) -> $client {
                    let make: fn(&Self, $crate::Client<$wire>) -> $client = $make;
                    make(self, self.core.client(gate))
                }

                fn is_reusable(&self) -> bool {
                    self.core.is_reusable()
                }

                fn set_deadline(&self, deadline: Option<::std::time::Instant>) {
                    self.core.set_deadline(deadline);
                }

                fn session_generation(&self) -> u64 {
                    self.core.session_generation()
                }

                blocking_call!(ping() -> ());
                blocking_call!(reset() -> bool);
            }
        };
    };
}

/// The async twin of [`blocking_source!`].
#[macro_export]
macro_rules! async_source {
    (
        wire = $wire:ty, new = $new:expr $(, shared = $shared:ty)?;
        client: $client:ty = $make:expr;
        $(#[$source_docs:meta])* pub struct $source:ident;
        $(#[$connection_docs:meta])* pub struct $connection:ident;
    ) => {
        $crate::source!($(#[$source_docs])* $source, $wire, $new);

        $(#[$connection_docs])*
        #[derive(Debug)]
        pub struct $connection {
            core: $crate::Connection<$wire>,
            $(shared: $shared,)?
        }

        const _: () = {
            use $crate::jta_xa::*;
            use $crate::async_call;

            $crate::resource!(
                $connection, AsyncXaResource, AsyncMarkerStore, AsyncSavepoints, async_call
            );

            impl AsyncXaDataSource for $source {
                type Connection = $connection;

                fn connect(&self) -> BoxFuture<'_, XaResult<$connection>> {
                    Box::pin(async {
                        let core = self.0.connect().await?;
                        Ok($connection { core $(, shared: <$shared>::default())? })
                    })
                }

                fn connect_before(
                    &self,
                    end: ::std::time::Instant,
                ) -> BoxFuture<'_, XaResult<$connection>> {
                    Box::pin(async move {
                        let core = self.0.connect_before(Some(end)).await?;
                        Ok($connection { core $(, shared: <$shared>::default())? })
                    })
                }

                fn check(&self) -> BoxFuture<'_, XaResult<()>> {
                    Box::pin(self.0.check())
                }
            }

            impl AsyncXaConnection for $connection {
                type Client = $client;

                fn client(&self, gate: Gate) -> $client {
                    let make: fn(&Self, $crate::Client<$wire>) -> $client = $make;
                    make(self, self.core.client(gate))
                }

                fn is_reusable(&self) -> bool {
                    self.core.is_reusable()
                }

                fn session_generation(&self) -> u64 {
                    self.core.session_generation()
                }

                async_call!(ping() -> ());
                async_call!(reset() -> bool);
            }
        };
    };
}
