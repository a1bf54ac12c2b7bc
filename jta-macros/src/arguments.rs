//! Reads and checks what stands between the attribute's parentheses.

use proc_macro2::{Ident, TokenStream};
use syn::parse::Parser;
use syn::punctuated::Punctuated;
use syn::{Expr, Token};

use crate::mistake::Mistake;

/// The attributes that can begin a transaction come first, and those that never run in one last.
const ATTRIBUTES: [&str; 7] =
    ["Required", "RequiresNew", "Nested", "Mandatory", "Supports", "NotSupported", "Never"];
const NEVER_BEGIN: &[&str] = ATTRIBUTES.split_at(3).1;
const NEVER_INSIDE: &[&str] = ATTRIBUTES.split_at(5).1;

/// Each argument, as it might be written.
const EXAMPLES: [&str; 6] = [
    "manager = self.tm",
    "attribute = RequiresNew",
    "timeout = Duration::from_secs(5)",
    "read_only",
    "isolation_level = Serializable",
    "retries = 3",
];

pub(crate) struct Arguments {
    pub(crate) manager: Expr,
    pub(crate) attribute: Option<Ident>,
    pub(crate) timeout: Option<Expr>,
    pub(crate) read_only: Option<Ident>,
    pub(crate) isolation_level: Option<Ident>,
    pub(crate) retries: Option<Expr>,
}

/// The arguments that have been given, each with its value.
struct Given(Vec<(Ident, Option<Expr>)>);

impl Given {
    fn parse(tokens: TokenStream) -> Result<Self, Mistake> {
        let mut given = Self(Vec::new());
        for argument in Punctuated::<Expr, Token![,]>::parse_terminated.parse2(tokens)? {
            let (written, value) = match argument {
                Expr::Assign(assignment) => (*assignment.left, Some(*assignment.right)),
                flag => (flag, None),
            };
            let known = last_name(&written).and_then(|name| {
                Some((name, EXAMPLES.into_iter().find(|example| name == name_of(example))?))
            });
            let Some((name, example)) = known else {
                let all = EXAMPLES.join("`, `");
                return Mistake::at(written, format!("unknown argument; there are `{all}`"));
            };
            if value.is_some() != example.contains('=') {
                return Mistake::at(name, format!("write this argument as in `{example}`"));
            }
            if given.name(name_of(example)).is_some() {
                return Mistake::at(name, format!("`{name}` is given twice"));
            }
            given.0.push((name.clone(), value));
        }
        Ok(given)
    }

    fn name(&self, wanted: &str) -> Option<&Ident> {
        self.0.iter().map(|(name, _)| name).find(|name| *name == wanted)
    }

    fn value(&self, wanted: &str) -> Option<Expr> {
        self.0.iter().find(|(name, _)| name == wanted)?.1.clone()
    }

    /// The variant that an argument names, with or without its enum.
    fn variant(&self, wanted: &str, of: &str) -> Result<Option<Ident>, Mistake> {
        let Some(value) = self.value(wanted) else { return Ok(None) };
        match last_name(&value) {
            Some(name) => Ok(Some(name.clone())),
            None => Mistake::at(value, format!("name a variant of `{of}`, without quotes")),
        }
    }

    /// Refuses a setting that `attribute` would pass over.
    fn check_against(&self, attribute: &Ident) -> Result<(), Mistake> {
        if !ATTRIBUTES.iter().any(|known| attribute == known) {
            let all = ATTRIBUTES.join(", ");
            return Mistake::at(attribute, format!("unknown attribute; there are {all}"));
        }
        for (setting, idle_under, reason) in [
            ("timeout", NEVER_BEGIN, "never begins"),
            ("retries", NEVER_BEGIN, "never begins"),
            ("read_only", NEVER_INSIDE, "never runs in"),
            ("isolation_level", NEVER_INSIDE, "never runs in"),
        ] {
            if let Some(name) = self.name(setting)
                && idle_under.iter().any(|idle| attribute == idle)
            {
                let message =
                    format!("`{name}` has no effect: `{attribute}` {reason} a transaction");
                return Mistake::at(name, message);
            }
        }
        Ok(())
    }
}

fn name_of(example: &str) -> &str {
    example.split_once(' ').map_or(example, |(name, _)| name)
}

fn last_name(expression: &Expr) -> Option<&Ident> {
    match expression {
        Expr::Path(path) => path.path.segments.last().map(|segment| &segment.ident),
        // A `macro_rules!` macro has passed it on.
        Expr::Group(group) => last_name(&group.expr),
        _ => None,
    }
}

impl Arguments {
    pub(crate) fn parse(tokens: TokenStream) -> Result<Self, Mistake> {
        let given = Given::parse(tokens.clone())?;
        let Some(manager) = given.value("manager") else {
            let message = "name the manager, as in `#[transactional(manager = self.tm)]`";
            return Mistake::at(tokens, message);
        };
        let attribute = given.variant("attribute", "Attribute")?;
        attribute.iter().try_for_each(|attribute| given.check_against(attribute))?;
        let timeout = given.value("timeout");
        if let Some(Expr::Lit(literal)) = &timeout {
            return Mistake::at(literal, "give a `Duration`, as in `Duration::from_secs(5)`");
        }
        Ok(Self {
            manager,
            attribute,
            timeout,
            read_only: given.name("read_only").cloned(),
            isolation_level: given.variant("isolation_level", "IsolationLevel")?,
            retries: given.value("retries"),
        })
    }
}
