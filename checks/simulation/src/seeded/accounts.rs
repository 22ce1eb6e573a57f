//! The accounts between which transactions move amounts.

use crate::report::{Promise, Verdict, ensure};

/// The balance in an account's contents, such as `$-2`. Any other file has none.
pub(super) fn balance(contents: &[u8]) -> i64 {
    let amount = contents.strip_prefix(b"$").map(String::from_utf8_lossy);
    amount.map_or(0, |amount| amount.parse().expect("an account has a whole number"))
}

/// Checks that the `files` of the bank add up to 0, as they do before the first transfer.
pub(super) fn check_sum<'a>(files: impl Iterator<Item = &'a [u8]>, whose: &str) -> Verdict {
    let sum: i64 = files.map(balance).sum();
    ensure(sum == 0, Promise::AllOrNothing, || format!("the accounts add up to {sum} in {whose}"))
}
