//! The paths of nodes: the rules that they must keep, and how they are taken apart.

use std::{borrow::Borrow, fmt, str::FromStr, sync::Arc};

use rimlock_proto::{Failure, limits::MAX_NAME_BYTES};

/// The directory of the ACL files.
pub const ACL_DIRECTORY: &str = "/acl";

const MAX_PATH_BYTES: usize = 1024;
const MAX_DEPTH: usize = 64;
/// The number in a sequential name is a generation, which is below 2^53 and so has these digits.
const SEQUENCE_DIGITS: usize = 16;
/// An error repeats only this much of the text that was refused, which may be of any length.
const MAX_QUOTED_CHARS: usize = 100;

/// A valid absolute path. It has no trailing or doubled slash, so two paths name the same node only
/// if their text is equal. It is cheap to clone.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Path(Arc<str>);

/// The error for text that is not a path.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not a path: {reason}")]
pub struct InvalidPath {
    text: String,
    reason: &'static str,
}

impl InvalidPath {
    /// The rule that the text breaks.
    pub fn reason(&self) -> &'static str {
        self.reason
    }
}

impl From<InvalidPath> for Failure {
    fn from(error: InvalidPath) -> Self {
        Self::invalid(error.to_string())
    }
}

impl Path {
    /// The path `/`.
    pub fn root() -> Self {
        Self("/".into())
    }

    /// Parses `text`, and drops any trailing or doubled slash.
    pub fn parse(text: &str) -> Result<Self, InvalidPath> {
        let refuse = |reason| {
            Err(InvalidPath { text: text.chars().take(MAX_QUOTED_CHARS).collect(), reason })
        };
        if !text.starts_with('/') {
            return refuse("it must start with /");
        }
        let names = || text.split('/').filter(|name| !name.is_empty());
        // This is the length of the path without its spare slashes.
        let mut length = 0;
        for (depth, name) in names().enumerate() {
            length += 1 + name.len();
            if name == "." || name == ".." {
                return refuse("the names . and .. are not allowed");
            } else if name.chars().any(char::is_control) {
                return refuse("it has a control character");
            } else if name.len() > MAX_NAME_BYTES {
                return refuse("a name has at most 255 bytes");
            } else if length > MAX_PATH_BYTES {
                return refuse("a path has at most 1,024 bytes");
            } else if depth >= MAX_DEPTH {
                return refuse("a path has at most 64 levels");
            }
        }
        if length == 0 {
            return Ok(Self::root());
        }
        if length == text.len() {
            return Ok(Self(text.into()));
        }
        let normalised: String = names().flat_map(|name| ["/", name]).collect();
        Ok(Self(normalised.into()))
    }

    /// Returns the path of the ACL file called `name`, or `None` if no file can have that name.
    pub fn of_acl(name: &str) -> Option<Self> {
        Self::parse(&format!("{ACL_DIRECTORY}/{name}")).ok().filter(|path| path.name() == name)
    }

    /// Returns the path of `relative`, which may have several names, under this path.
    pub fn join(&self, relative: &str) -> Result<Self, InvalidPath> {
        Self::parse(&format!("{}/{relative}", self.0.trim_end_matches('/')))
    }

    /// Returns the path of the child that is called `name`. Unlike [`join`](Self::join), it refuses
    /// text that is not one name.
    pub fn child(&self, name: &str) -> Result<Self, InvalidPath> {
        let reason = match name {
            "" => "a name is not empty",
            _ if name.contains('/') => "a name has no slash",
            _ => return self.join(name),
        };
        Err(InvalidPath { text: name.chars().take(MAX_QUOTED_CHARS).collect(), reason })
    }

    /// Returns the path of the child whose name is `prefix` and then `number`. The number has a
    /// fixed width, so such names sort as their numbers do.
    pub fn sequential_child(&self, prefix: &str, number: u64) -> Result<Self, InvalidPath> {
        self.child(&format!("{prefix}{number:0SEQUENCE_DIGITS$}"))
    }

    /// The number that the name ends in, if it ends as a [sequential](Self::sequential_child) one.
    pub fn sequence_number(&self) -> Option<u64> {
        let digits = self.0.get(self.0.len().checked_sub(SEQUENCE_DIGITS)?..)?;
        digits.bytes().all(|byte| byte.is_ascii_digit()).then(|| digits.parse().ok())?
    }

    /// The path as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether this is `/`.
    pub fn is_root(&self) -> bool {
        self.0.len() == 1
    }

    /// Returns the directory that holds this node's entry, and the node's name in that directory.
    /// The root is stored as its own child with an empty name, so `/` gives `("/", "")`.
    pub fn split(&self) -> (&str, &str) {
        // Every look-up of a node comes here, and names are so short that a plain scan is faster
        // than `rsplit_once`.
        let slash = self.0.bytes().rposition(|byte| byte == b'/').unwrap_or(0);
        (&self.0[..slash.max(1)], &self.0[slash + 1..])
    }

    /// The node's name within its directory, which is empty for `/`.
    pub fn name(&self) -> &str {
        self.split().1
    }

    /// Returns the parent directory, or `None` for `/`.
    pub fn parent(&self) -> Option<Self> {
        (!self.is_root()).then(|| Self(self.split().0.into()))
    }

    /// Whether this path is `other`, or lies under `other` at any depth.
    pub fn is_within(&self, other: &Self) -> bool {
        let rest = self.0.strip_prefix(other.as_str());
        other.is_root() || rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }
}

impl FromStr for Path {
    type Err = InvalidPath;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::parse(text)
    }
}

impl Borrow<str> for Path {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl fmt::Debug for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn path(text: &str) -> Path {
        Path::parse(text).unwrap()
    }

    #[test]
    fn spare_slashes_are_ignored() {
        assert_eq!(path("//a///b/").as_str(), "/a/b");
        assert_eq!(path("///"), Path::root());
    }

    #[test]
    fn each_refusal_names_its_cause() {
        for (text, cause) in [
            (String::new(), "start with /"),
            ("a/b".into(), "start with /"),
            ("/a/../b".into(), ". and .."),
            ("/a\nb".into(), "control"),
            (format!("/{}", "n".repeat(256)), "255"),
            (format!("/{}", "n".repeat(204)).repeat(5), "1,024"),
            ("/n".repeat(65), "64 levels"),
        ] {
            assert!(Path::parse(&text).unwrap_err().to_string().contains(cause), "{cause}");
        }
    }

    #[test]
    fn the_limits_themselves_are_allowed() {
        assert_eq!(path(&format!("/{}", "n".repeat(255)).repeat(4)).as_str().len(), 1024);
        assert_eq!(path(&"/n".repeat(64)).name(), "n");
    }

    #[test]
    fn paths_are_split_joined_and_compared() {
        assert_eq!(path("/a").split(), ("/", "a"));
        assert_eq!(Path::root().split(), ("/", ""));
        assert_eq!(path("/a/b").parent(), Some(path("/a")));
        assert_eq!(Path::root().parent(), None);
        assert_eq!(Path::root().join("a/b"), Ok(path("/a/b")));
        assert!(path("/a/b").is_within(&path("/a")));
        assert!(!path("/ab").is_within(&path("/a")));
    }

    #[test]
    fn a_child_has_one_name_and_a_sequential_one_sorts_by_its_number() {
        assert!(path("/a").child("b/c").is_err() && path("/a").child("").is_err());
        let [ninth, tenth] =
            [9, 10].map(|number| path("/a").sequential_child("7-", number).unwrap());
        assert_eq!(ninth.as_str(), "/a/7-0000000000000009");
        assert!(ninth < tenth);
        assert_eq!(tenth.sequence_number(), Some(10));
        for other in ["/9", "/0000000/00000009", "/+000000000000009", "/éééééééé1"] {
            assert_eq!(path(other).sequence_number(), None, "{other}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn names_come_back_whatever_the_slashes(
            names in prop::collection::vec(("/{1,3}", r"\.{0,2}[^/.\p{Cc}]{1,20}"), 1..12),
            end in "/{0,2}",
        ) {
            let text: String = names.iter().map(|(gap, name)| format!("{gap}{name}")).collect();
            let mut rest = path(&(text + &end));
            for (_, name) in names.iter().rev() {
                let parent = rest.parent().unwrap();
                prop_assert_eq!((rest.name(), parent.join(name)), (&**name, Ok(rest.clone())));
                prop_assert!(rest.is_within(&parent) && !parent.is_within(&rest));
                rest = parent;
            }
            prop_assert!(rest.is_root());
        }

        #[test]
        fn text_is_taken_exactly_when_it_keeps_every_rule(
            text in r"a?(/{1,2}(\.{1,3}|[a\x00\n\u{85}é]|é{126,128}n?|n{253,256}|(n/){60,65})){0,6}",
        ) {
            let names = Vec::from_iter(text.split('/').filter(|name| !name.is_empty()));
            let spelling = format!("/{}", names.join("/"));
            let is_good = text.starts_with('/')
                && !text.contains(['\0', '\n', '\u{85}'])
                && names.iter().all(|name| name.len() <= 255 && ![".", ".."].contains(name))
                && names.len() <= 64
                && spelling.len() <= 1024;
            let read = Path::parse(&text).ok().map(|path| path.to_string());
            prop_assert_eq!(read, is_good.then_some(spelling));
        }
    }
}
