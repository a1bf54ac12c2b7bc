//! Puts a function's body inside a scope. The signature stays as its callers know it.

use proc_macro2::{Ident, Span, TokenStream, TokenTree};
use quote::{ToTokens, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::visit_mut::{self, VisitMut};
use syn::{
    Block, Expr, FnArg, ItemFn, Pat, PatIdent, Receiver, ReceiverKind, ReturnType, Signature, Stmt,
    TraitItemFn, Type, parse_quote,
};

use crate::arguments::Arguments;
use crate::mistake::Mistake;

pub(crate) fn expand(arguments: TokenStream, item: TokenStream) -> Result<TokenStream, Mistake> {
    let mut function = parse_function(item)?;
    let arguments = Arguments::parse(arguments)?;
    let ItemFn { sig, block, .. } = &mut function;
    if let Some(keyword) = sig.constness {
        return Mistake::at(keyword, "a `const fn` cannot run a transaction");
    }
    let ReturnType::Type(_, output) = &sig.output else {
        let message =
            "a transactional function must return a `Result`, because its commit can fail";
        return Mistake::at(&sig.ident, message);
    };
    let mut output = (**output).clone();
    let span = output.span();
    InferOpaque.visit_type_mut(&mut output);
    let copies = match arguments.retries {
        Some(_) => Copies::of(sig, block)?,
        None => Copies::default(),
    };
    let body = Body { arguments, copies, span };
    if sig.asyncness.is_some() {
        // An async block takes its type from its first `return`, and converts later values to it.
        let typed = quote!(if let ::core::option::Option::Some(never) = ::core::option::Option::None::<#output> { return never; });
        body.wrap_async(block, &typed);
    } else if let Some(block) = sole_async_block(block) {
        if let Some(Receiver { kind: ReceiverKind::Reference(_, _, Some(_)), .. }) = sig.receiver()
        {
            block.stmts.iter_mut().for_each(reborrow_self);
        }
        body.wrap_async(block, &TokenStream::new());
    } else {
        body.wrap_blocking(block, &output);
    }
    Ok(function.into_token_stream())
}

fn parse_function(item: TokenStream) -> Result<ItemFn, Mistake> {
    if let Ok(TraitItemFn { sig, default: None, .. }) = syn::parse2(item.clone()) {
        let message = "a method without a body cannot be transactional; mark its implementations";
        return Mistake::at(sig.ident, message);
    }
    let is_fn = |token: TokenTree| matches!(token, TokenTree::Ident(word) if word == "fn");
    if !item.clone().into_iter().any(is_fn) {
        let head = item.into_iter().find(|token| matches!(token, TokenTree::Ident(_)));
        return Mistake::at(head, "only a function or a method can be transactional");
    }
    Ok(syn::parse2(item)?)
}

/// The block of a body that is `async { … }`, or `Box::pin(async { … })` as `async_trait` writes it.
fn sole_async_block(body: &mut Block) -> Option<&mut Block> {
    let [Stmt::Expr(expression, None)] = &mut body.stmts[..] else { return None };
    let future = match expression {
        Expr::Call(call) => {
            let Expr::Path(called) = &*call.func else { return None };
            let mut names = called.path.segments.iter().rev().map(|segment| &segment.ident);
            let is_box_pin = names.next()? == "pin" && names.next()? == "Box";
            call.args.first_mut().filter(|_| is_box_pin)?
        }
        other => other,
    };
    if let Expr::Async(future) = future { Some(&mut future.block) } else { None }
}

/// `async_trait` begins its block with `let __self = self;`, which would use up `&mut self` in the
/// first try.
fn reborrow_self(statement: &mut Stmt) {
    if let Stmt::Local(local) = statement
        && let Some(value) = local.init.as_mut().map(|init| &mut *init.expr)
        && matches!(value, Expr::Path(path) if path.path.is_ident("self"))
    {
        *value = parse_quote!(&mut *#value);
    }
}

/// Turns each `impl Trait` into `_`, because a body cannot name an opaque type.
struct InferOpaque;

impl VisitMut for InferOpaque {
    fn visit_type_mut(&mut self, part: &mut Type) {
        match part {
            Type::ImplTrait(_) => *part = parse_quote!(_),
            _ => visit_mut::visit_type_mut(self, part),
        }
    }
}

/// The parameters that each try gets afresh, so that none sees what an earlier one did to them.
#[derive(Default)]
struct Copies {
    /// Before the try.
    make: TokenStream,
    /// At its start: this moves each copy in, while the rest stays borrowed.
    take: TokenStream,
}

impl Copies {
    fn of(signature: &mut Signature, body: &Block) -> Result<Self, Mistake> {
        let mut collector = Collector { copies: Self::default(), body: body.to_token_stream() };
        for parameter in &mut signature.inputs {
            match parameter {
                FnArg::Receiver(receiver) if receiver.mutability.is_some() => {
                    let message = "with `retries`, a try would see what the last one did to \
                        `mut self`; take `self`, and clone it in the body";
                    return Mistake::at(receiver, message);
                }
                FnArg::Receiver(_) => {}
                FnArg::Typed(typed) => match (&*typed.ty, &mut *typed.pat) {
                    (Type::Reference(to), Pat::Ident(binding)) if to.mutability.is_some() => {
                        let name = binding.ident.clone();
                        collector.add(binding, quote!(&mut *#name));
                    }
                    (Type::Reference(to), _) if to.mutability.is_some() => {}
                    (_, pattern) => collector.visit_pat_mut(pattern),
                },
            }
        }
        Ok(collector.copies)
    }
}

struct Collector {
    copies: Copies,
    body: TokenStream,
}

impl Collector {
    fn add(&mut self, binding: &mut PatIdent, copy: TokenStream) {
        // A name that is only in a format string is only read.
        if mentions(self.body.clone(), &binding.ident) {
            let (name, is_value) = (&binding.ident, binding.by_ref.is_none());
            let mutability = binding.mutability.take_if(|_| is_value);
            self.copies.make.extend(quote!(let #name = #copy;));
            self.copies.take.extend(quote! {
                #[allow(clippy::redundant_locals)]
                let #mutability #name = #name;
            });
        }
    }
}

impl VisitMut for Collector {
    fn visit_pat_ident_mut(&mut self, binding: &mut PatIdent) {
        let name = binding.ident.clone();
        self.add(binding, quote_spanned!(name.span()=> ::core::clone::Clone::clone(&#name)));
        visit_mut::visit_pat_ident_mut(self, binding);
    }
}

fn mentions(tokens: TokenStream, name: &Ident) -> bool {
    tokens.into_iter().any(|token| match token {
        TokenTree::Ident(word) => word == *name,
        TokenTree::Group(group) => mentions(group.stream(), name),
        _ => false,
    })
}

struct Body {
    arguments: Arguments,
    copies: Copies,
    /// That of the return type, where the compiler then reports a type that does not fit.
    span: Span,
}

/// A variable that the function's own code cannot see.
fn private(name: &str) -> Ident {
    Ident::new(name, Span::mixed_site())
}

impl Body {
    /// The statements that make the scope, and its name.
    fn scope(&self) -> (TokenStream, Ident) {
        let Arguments { manager, attribute, timeout, read_only, isolation_level, .. } =
            &self.arguments;
        let (own, scope) = (private("manager"), private("scope"));
        let attribute = attribute.clone().unwrap_or_else(|| parse_quote!(Required));
        let (timeout, read_only, level) =
            (timeout.iter(), read_only.iter(), isolation_level.iter());
        // A clone, so that the body may move or change what holds the manager.
        let clone = quote_spanned! {manager.span()=>
            <::jta_tm::Manager as ::core::clone::Clone>::clone(&#manager)
        };
        let statements = quote! {
            #[allow(clippy::needless_borrow)]
            let #own = #clone;
            let #scope = #own.scope(::jta_tm::Attribute::#attribute)
                #(.timeout(#timeout))*
                #(.#read_only())*
                #(.isolation_level(::jta_tm::IsolationLevel::#level))*;
        };
        (statements, scope)
    }

    fn wrap_blocking(&self, block: &mut Block, output: &Type) {
        let ((statements, scope), body) = (self.scope(), &block.stmts);
        let Copies { make, take } = &self.copies;
        let run = match &self.arguments.retries {
            None => quote_spanned!(self.span=> #scope.run(move || -> #output { #(#body)* })),
            Some(retries) => quote_spanned! {self.span=>
                #scope.run_retrying(#retries, || -> #output { #make #take #(#body)* })
            },
        };
        replace(block, quote!(#statements #run));
    }

    fn wrap_async(&self, block: &mut Block, typed: &TokenStream) {
        let ((statements, scope), body) = (self.scope(), &block.stmts);
        let Copies { make, take } = &self.copies;
        let (left, result) = (private("retries"), private("result"));
        let run = match &self.arguments.retries {
            None => {
                quote_spanned!(self.span=> #scope.run_async(async move { #typed #(#body)* }).await)
            }
            // A loop, because no closure can lend `&mut self` to the future that it returns.
            Some(retries) => {
                let attempt = quote_spanned! {self.span=>
                    #scope.__try_async(&mut #left, async { #typed #take #(#body)* }).await
                };
                quote! {
                    let (mut #scope, mut #left) = (#scope, #retries);
                    loop {
                        #make
                        if let ::core::option::Option::Some(#result) = #attempt {
                            break #result;
                        }
                    }
                }
            }
        };
        replace(block, quote!(#statements #run));
    }
}

fn replace(block: &mut Block, statements: TokenStream) {
    block.stmts = vec![Stmt::Expr(Expr::Verbatim(statements), None)];
}
