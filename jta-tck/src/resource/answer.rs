//! What a call answered, and which answers a case allows.

use std::fmt;
use std::ops::BitOr;

use jta_xa::{XaCode, XaResult};

use super::driver::Reply;
use crate::verdict::{Check, fail};

/// A set of answers: success, and standard codes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Allowed(u128);

/// The standard's codes lie between -9 and 107, with success at 0.
const LOWEST: i32 = -9;

pub(super) const NOTHING: Allowed = Allowed(0);
pub(super) const OK: Allowed = Allowed(1 << -LOWEST);
/// Any `XA_RB*` code.
pub(super) const RB: Allowed = Allowed(0xff * Allowed::code(XaCode::RB_BASE).0);
pub(super) const RB_PROTO: Allowed = Allowed::code(XaCode::RB_PROTO);
pub(super) const RETRY: Allowed = Allowed::code(XaCode::RETRY);
pub(super) const RM_ERR: Allowed = Allowed::code(XaCode::RM_ERR);
pub(super) const NOTA: Allowed = Allowed::code(XaCode::NOTA);
pub(super) const INVAL: Allowed = Allowed::code(XaCode::INVAL);
pub(super) const PROTO: Allowed = Allowed::code(XaCode::PROTO);
pub(super) const RM_FAIL: Allowed = Allowed::code(XaCode::RM_FAIL);
pub(super) const DUP_ID: Allowed = Allowed::code(XaCode::DUP_ID);
pub(super) const OUTSIDE: Allowed = Allowed::code(XaCode::OUTSIDE);
/// The codes that say that a call took no effect.
pub(super) const REFUSAL: Allowed =
    Allowed(RETRY.0 | RM_ERR.0 | NOTA.0 | INVAL.0 | PROTO.0 | DUP_ID.0 | OUTSIDE.0);

impl Allowed {
    /// The set of one code, which is empty if the standard does not list the code.
    pub(super) const fn code(code: XaCode) -> Self {
        match code.name() {
            Some(_) => Self(1 << (code.number() - LOWEST)),
            None => NOTHING,
        }
    }

    pub(super) fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub(super) fn when(self, condition: bool) -> Self {
        if condition { self } else { NOTHING }
    }
}

impl BitOr for Allowed {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl fmt::Display for Allowed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let any_rollback = self.0 & RB.0 == RB.0;
        let codes = (LOWEST..=XaCode::RB_END.number())
            .map(XaCode::from_number)
            .filter(|&code| self.meets(Self::code(code)) && !(any_rollback && code.is_rollback()))
            .filter_map(XaCode::name);
        let success = self.meets(OK).then_some("success");
        let names: Vec<_> =
            success.into_iter().chain(codes).chain(any_rollback.then_some("XA_RB*")).collect();
        f.write_str(&names.join(" or "))
    }
}

/// A call that has been made. Its outer error is a hang, a panic or a skip.
#[must_use]
pub(super) struct Answer {
    pub(super) call: String,
    /// The clause that describes the method.
    pub(super) clause: &'static str,
    pub(super) result: Check<XaResult<Reply>>,
}

impl Answer {
    fn kind(&self) -> Allowed {
        match &self.result {
            Ok(Ok(_)) => OK,
            Ok(Err(error)) => Allowed::code(error.code()),
            Err(_) => NOTHING,
        }
    }

    pub(super) fn is(&self, allowed: Allowed) -> bool {
        self.kind().meets(allowed)
    }

    /// Checks that the answer is an allowed one, and tells which.
    pub(super) fn among(self, allowed: Allowed) -> Check<Allowed> {
        let kind = self.kind();
        let got = match self.result? {
            _ if kind.meets(allowed) => return Ok(kind),
            Ok(_) => "success".to_owned(),
            Err(error) => error.to_string(),
        };
        fail(format_args!("{} answers {allowed}", self.call), got)
    }

    pub(super) fn must_be(self, allowed: Allowed) -> Check {
        self.among(allowed).map(drop)
    }

    pub(super) fn reply(self) -> Check<Reply> {
        self.result?.or_else(|error| fail(format_args!("{} succeeds", self.call), error))
    }

    pub(super) fn ok(self) -> Check {
        self.reply().map(drop)
    }

    pub(super) fn returns(self, expected: Reply) -> Check {
        let call = self.call.clone();
        match self.reply()? {
            reply if reply == expected => Ok(()),
            reply => fail(format_args!("{call} returns {expected}"), reply),
        }
    }

    /// Takes `XA_RB*` as success, as a manager does after `rollback`.
    pub(super) fn or_rolled_back(self) -> Self {
        if self.is(RB) { Self { result: Ok(Ok(Reply::Done)), ..self } } else { self }
    }

    /// Whether it succeeded, where the case takes either.
    pub(super) fn succeeded(self) -> Check<bool> {
        Ok(self.result?.is_ok())
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Done => f.write_str("ok"),
            Self::Vote(vote) => write!(f, "the vote {vote:?}"),
            Self::Xids(xids) => write!(f, "{xids:?}"),
            Self::Bool(answer) => answer.fmt(f),
            Self::Duration(time) => write!(f, "{time:?}"),
            Self::Marker(marker) => write!(f, "{marker:?}"),
            Self::Markers(markers) => write!(f, "{markers:?}"),
            Self::Value(value) => write!(f, "{value:?}"),
        }
    }
}
