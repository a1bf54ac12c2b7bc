//! What an application sees of the manager, the pools and the adapters, on real servers.

/// Makes a test of each function for each of the stores.
macro_rules! on_stores {
    ($stores:tt: $($test:ident),+ $(,)?) => { $(on_stores!(@one $test $stores);)+ };
    (@one $test:ident [$($store:ident),+]) => {
        mod $test {$(
            #[test]
            fn $store() {
                super::$test(crate::store::Store::$store());
            }
        )+}
    };
}

/// Makes a test of each async function for each kind of runtime.
macro_rules! on_runtimes {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            #[tokio::test]
            async fn current_thread() {
                super::$test().await;
            }

            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            async fn multi_thread() {
                tokio::spawn(super::$test()).await.unwrap();
            }
        }
    )+};
}

mod async_bank;
mod attributes;
mod bank;
mod cancellation;
mod connections;
mod deadlock_load;
mod deadlocks;
mod drivers;
mod forks;
mod isolation;
mod nested;
mod overload;
mod retries;
mod scopes;
mod session_settings;
mod shared_snapshots;
mod store;
mod tasks;
mod threads;
mod timeouts;
mod wait_limit;
