//! All the services in one program, which is linked once: `service diesel/after.rs` runs that file.

macro_rules! services {
    ($($module:ident: $path:literal,)*) => {
        $(
            #[allow(unreachable_pub, reason = "the ORMs' macros declare public items")]
            mod $module {
                include!(concat!("../", $path));

                pub(crate) fn run() -> anyhow::Result<()> {
                    main()
                }
            }
        )*

        fn main() -> anyhow::Result<()> {
            match std::env::args().nth(1).as_deref() {
                $(Some($path) => $module::run(),)*
                _ => anyhow::bail!("usage: service FILE, which is one of {:?}", [$($path),*]),
            }
        }
    };
}

services! {
    diesel_before: "diesel/before.rs",
    diesel_after: "diesel/after.rs",
    diesel_async_before: "diesel-async/before.rs",
    diesel_async_after: "diesel-async/after.rs",
    sea_orm_before: "sea-orm/before.rs",
    sea_orm_after: "sea-orm/after.rs",
    sqlx_before: "sqlx/before.rs",
    sqlx_after: "sqlx/after.rs",
}
