use proc_macro2::TokenStream;
use quote::ToTokens;

/// Why the attribute cannot be applied.
#[derive(Debug)]
pub(crate) enum Mistake {
    /// The tokens that the compiler is to point at, and what it is to say.
    At(TokenStream, String),
    Syntax(syn::Error),
}

impl Mistake {
    pub(crate) fn at<T>(tokens: impl ToTokens, message: impl Into<String>) -> Result<T, Self> {
        Err(Self::At(tokens.into_token_stream(), message.into()))
    }

    pub(crate) fn into_error(self) -> TokenStream {
        match self {
            Self::At(tokens, message) => syn::Error::new_spanned(tokens, message),
            Self::Syntax(error) => error,
        }
        .into_compile_error()
    }
}

impl From<syn::Error> for Mistake {
    fn from(error: syn::Error) -> Self {
        Self::Syntax(error)
    }
}
