//! Starting the branches of a transaction that is read-only or has an isolation level.

use jta_api::ErrorKind;
use jta_xa::{Flags, XaCode, XaError};

use super::tx::Tx;
use crate::io::{Answer, BranchId, Dispatcher, Resource};

impl Tx {
    /// A connection that joins or resumes a branch gets that branch's characteristics and snapshot.
    #[inline(always)]
    pub(super) fn start(
        &self,
        resource: &Resource,
        dispatcher: Dispatcher<'_>,
        id: BranchId,
        flags: Flags,
    ) -> Answer<()> {
        if self.characteristics.is_default() || flags != Flags::NONE {
            return resource.start(dispatcher, id, flags);
        }
        self.start_declared(resource, dispatcher, id)
    }

    #[cold]
    fn start_declared(
        &self,
        resource: &Resource,
        dispatcher: Dispatcher<'_>,
        id: BranchId,
    ) -> Answer<()> {
        if self.has_snapshot() {
            let text = "this connection is no part of the transaction's snapshot; name its pool \
                        in `snapshot`, or read it under RequiresNew";
            return Answer::Ready(Some(Err(XaError::new(XaCode::INVAL, text))));
        }
        resource.start_with(dispatcher, id, self.characteristics)
    }

    #[cold]
    pub(super) fn kind_of_failed_start(&self, code: XaCode) -> ErrorKind {
        let refused = code == XaCode::INVAL && !self.characteristics.is_default();
        if refused { ErrorKind::NotSupported } else { ErrorKind::System }
    }

    pub(crate) fn has_snapshot(&self) -> bool {
        self.inner.lock().rare.as_ref().is_some_and(|rare| rare.snapshot)
    }

    /// Whether it has a connection that is enlisted under `name`.
    pub(crate) fn has_resource(&self, name: &str) -> bool {
        let index = self.io().registry.find(name).map(|(index, _)| index);
        self.inner.lock().enlistments.all.iter().any(|own| Some(own.resource.index) == index)
    }
}
