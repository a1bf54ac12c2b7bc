bitflags::bitflags! {
    /// The flags of `start`, `end` and `recover`, with their standard numbers.
    ///
    /// Later releases may add flags, so test for the ones that you know, and not against `all()`.
    #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Default)]
    pub struct Flags: u32 {
        /// `start`: work in a branch that already exists.
        #[doc(alias = "TMJOIN")]
        const JOIN = 0x0020_0000;
        /// `recover`: close the scan after this call.
        #[doc(alias = "TMENDRSCAN")]
        const END_SCAN = 0x0080_0000;
        /// `recover`: open a scan at the first branch.
        #[doc(alias = "TMSTARTRSCAN")]
        const START_SCAN = 0x0100_0000;
        /// `end`: set the work aside, to come back to it with [`Flags::RESUME`].
        #[doc(alias = "TMSUSPEND")]
        const SUSPEND = 0x0200_0000;
        /// `end`: this part of the work went well.
        #[doc(alias = "TMSUCCESS")]
        const SUCCESS = 0x0400_0000;
        /// `start`: come back to suspended work.
        #[doc(alias = "TMRESUME")]
        const RESUME = 0x0800_0000;
        /// `end`: this part of the work failed, and the branch must not commit.
        #[doc(alias = "TMFAIL")]
        const FAIL = 0x2000_0000;
        /// A commit without a prepare, where an interface takes that as a flag.
        #[doc(alias = "TMONEPHASE")]
        const ONE_PHASE = 0x4000_0000;
    }
}

impl Flags {
    /// No flag: `start` opens a new branch, and `recover` goes on with an open scan.
    #[doc(alias = "TMNOFLAGS")]
    pub const NONE: Self = Self::empty();
    /// `recover`: a whole scan in one call.
    pub const FULL_SCAN: Self = Self::START_SCAN.union(Self::END_SCAN);
}
