//! Checks that the files of a crate do not import each other in circles.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
};

use anyhow::Result;

use crate::modules::{Imports, imports};

/// Describes each circle in the crate whose root file is `root`.
pub fn check(root: &Path) -> Result<Vec<String>> {
    let imports = imports(root)?;
    let circle_of = |file: &PathBuf| -> BTreeSet<&PathBuf> {
        let mut circle = reachable(&imports, file);
        circle.retain(|other| reachable(&imports, other).contains(file));
        circle
    };
    let circles: BTreeSet<_> = imports.keys().map(circle_of).filter(|it| !it.is_empty()).collect();
    let folder = root.parent().unwrap_or(root);
    let short = |file: &Path| file.strip_prefix(folder).unwrap_or(file).display().to_string();
    let describe = |circle: &BTreeSet<&PathBuf>| {
        let mut text = format!("{} files in {} form a circle:", circle.len(), folder.display());
        for &file in circle {
            for (used, item) in imports[file].iter().filter(|(used, _)| circle.contains(used)) {
                text += &format!("\n  {} uses {item} from {}", short(file), short(used));
            }
        }
        text
    };
    Ok(circles.iter().map(describe).collect())
}

/// The files that `start` uses, directly or through others.
fn reachable<'a>(imports: &'a Imports, start: &PathBuf) -> BTreeSet<&'a PathBuf> {
    let used_by = |file: &PathBuf| imports.get(file).into_iter().flat_map(|used| used.keys());
    let mut found = BTreeSet::new();
    let mut unvisited = Vec::from_iter(used_by(start));
    while let Some(file) = unvisited.pop() {
        if found.insert(file) {
            unvisited.extend(used_by(file));
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn circles(a: &str, b: &str) -> Vec<String> {
        let folder = tempfile::tempdir().unwrap();
        let root = "mod a; mod b; pub use a::A; pub use b::B;";
        for (name, text) in [("lib.rs", root), ("a.rs", a), ("b.rs", b)] {
            fs::write(folder.path().join(name), text).unwrap();
        }
        check(&folder.path().join("lib.rs")).unwrap()
    }

    #[test]
    fn a_circle_is_found_through_re_exports_and_inline_paths() {
        let found = circles("use crate::B; pub struct A(B);", "pub struct B(Box<super::a::A>);");
        assert_eq!(found.len(), 1);
        assert!(found[0].ends_with("a.rs uses B from b.rs\n  b.rs uses A from a.rs"), "{found:?}");
    }

    #[test]
    fn a_test_may_use_the_file_that_uses_its_own() {
        let b = "pub struct B; #[cfg(test)] mod tests { use crate::A; }";
        assert_eq!(circles("use crate::B; pub struct A(B);", b), [""; 0]);
    }
}
