// The workspace runs the front page's sample. Here it would build the manager a second time.
#![cfg_attr(not(doctest), doc = include_str!("../README.md"))]

mod arguments;
mod expand;
mod mistake;
#[cfg(test)]
mod tests;

use proc_macro::TokenStream;

/// Runs the function's body in a scope of a `jta_tm::Manager`. `Ok` commits, and `Err` or a panic
/// rolls back.
///
/// | Argument | Value | Default |
/// |---|---|---|
/// | `manager = self.tm` | a `Manager`, or anything that dereferences to one | none: there is no global manager |
/// | `attribute = RequiresNew` | a variant of `Attribute` | `Required` |
/// | `timeout = Duration::from_secs(5)` | a `Duration` | the manager's |
/// | `read_only` | none | the transaction may write |
/// | `isolation_level = Serializable` | a variant of `IsolationLevel` | each source's own |
/// | `retries = 3` | a `u32`: how many more times the body may run after it has lost to other work | none |
///
/// The values may use the function's parameters. They are worked out once, before the transaction
/// begins. All but `manager` mean what they mean for `Scope`.
///
/// The function returns a `Result` whose error implements `From<jta_tm::Error>`. It may be `async`,
/// which needs the feature `tokio`; that includes a method under `#[async_trait]`, and a body that
/// is one `async` block. The future holds the result while it commits, so it is `Send` only if the
/// value and the error are too.
///
/// With `retries`, each try gets a clone of every parameter that the body uses, so it starts from the
/// same values. `self` and `&mut` parameters are not cloned: what a failed try has changed behind
/// them stays changed.
#[proc_macro_attribute]
pub fn transactional(arguments: TokenStream, item: TokenStream) -> TokenStream {
    let item = proc_macro2::TokenStream::from(item);
    // The function stays, so that its callers add no errors of their own.
    let refuse =
        |mistake: mistake::Mistake| [mistake.into_error(), item.clone()].into_iter().collect();
    expand::expand(arguments.into(), item.clone()).unwrap_or_else(refuse).into()
}
