//! Finds which source files of a crate use items of which others.
//!
//! An item that is reached through a re-export counts for the file that defines it. Test modules
//! are left out, since a test may use anything.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use syn::{Item, UseTree, Visibility, visit::Visit};

/// The segments of a path, such as `["crate", "disk", "Disk"]`.
type Segments = Vec<String>;

/// For each file, the other files that it uses, each with the name of one item that it uses there.
pub type Imports = BTreeMap<PathBuf, BTreeMap<PathBuf, String>>;

#[derive(Default)]
struct Module {
    file: PathBuf,
    /// What each imported name stands for.
    aliases: BTreeMap<String, Segments>,
    /// The paths in its code and in its private imports.
    mentions: BTreeSet<Segments>,
}

/// The modules of one crate, by their paths from its root.
#[derive(Default)]
struct Crate(BTreeMap<Segments, Module>);

/// The imports between the files of the crate whose root is `root`.
pub fn imports(root: &Path) -> Result<Imports> {
    let mut modules = Crate::default();
    modules.add_file(Vec::new(), root, root.parent().context("a file is in a folder")?)?;
    let mut imports = Imports::new();
    for (name, module) in &modules.0 {
        for mention in &module.mentions {
            if let Some(file) = modules.file_of(name, mention).filter(|&file| *file != module.file)
            {
                let item = mention.last().cloned().unwrap_or_default();
                imports.entry(module.file.clone()).or_default().insert(file.clone(), item);
            }
        }
    }
    Ok(imports)
}

impl Crate {
    /// Adds the module in `file`, whose child modules are in `folder`.
    fn add_file(&mut self, name: Segments, file: &Path, folder: &Path) -> Result<()> {
        let context = || format!("cannot read {}", file.display());
        let syntax = syn::parse_file(&fs::read_to_string(file).with_context(context)?);
        self.add_module(name, file, folder, &syntax.with_context(context)?.items)
    }

    fn add_module(
        &mut self,
        name: Segments,
        file: &Path,
        folder: &Path,
        items: &[Item],
    ) -> Result<()> {
        let mut module = Module { file: file.to_owned(), ..Module::default() };
        for item in items {
            let Item::Mod(child) = item else {
                module.visit_item(item);
                continue;
            };
            if child.attrs.iter().any(is_test_or_borrowed) {
                continue;
            }
            let child_name = [name.clone(), vec![child.ident.to_string()]].concat();
            let child_folder = folder.join(child.ident.to_string());
            if let Some((_, items)) = &child.content {
                self.add_module(child_name, file, &child_folder, items)?;
            } else {
                let beside = child_folder.with_extension("rs");
                let child_file = if beside.exists() { beside } else { child_folder.join("mod.rs") };
                self.add_file(child_name, &child_file, &child_folder)?;
            }
        }
        self.0.insert(name, module);
        Ok(())
    }

    /// The file that defines the item which module `from` calls `path`. It is `None` if the path
    /// names a module. A path into another crate gives the file that imports it.
    fn file_of(&self, from: &[String], path: &[String]) -> Option<&PathBuf> {
        let (first, rest) = path.split_first()?;
        let module = &self.0[from];
        let child = [from, std::slice::from_ref(first)].concat();
        match first.as_str() {
            "crate" => self.file_of(&[], rest),
            "super" => self.file_of(from.split_last()?.1, rest),
            "self" => self.file_of(from, rest),
            _ if self.0.contains_key(&child) => self.file_of(&child, rest),
            _ => match module.aliases.get(first).filter(|target| target[0] != *first) {
                Some(target) => self.file_of(from, &[target, rest].concat()),
                None => Some(&module.file),
            },
        }
    }
}

/// Whether the attribute makes a module a test, or borrows its file from another crate.
fn is_test_or_borrowed(attribute: &syn::Attribute) -> bool {
    let is_test = |list: &syn::MetaList| {
        list.path.is_ident("cfg") && list.tokens.to_string().contains("test")
    };
    attribute.path().is_ident("path") || attribute.meta.require_list().is_ok_and(is_test)
}

impl Module {
    fn add_use(&mut self, mut path: Segments, tree: &UseTree, is_private: bool) {
        let alias = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.add_use(path, &step.tree, is_private);
            }
            UseTree::Group(group) => {
                return group
                    .items
                    .iter()
                    .for_each(|tree| self.add_use(path.clone(), tree, is_private));
            }
            UseTree::Name(leaf) if leaf.ident == "self" => path.last().cloned(),
            UseTree::Name(leaf) => {
                path.push(leaf.ident.to_string());
                path.last().cloned()
            }
            UseTree::Rename(leaf) => {
                path.push(leaf.ident.to_string());
                Some(leaf.rename.to_string())
            }
            UseTree::Glob(_) => {
                path.push("*".to_owned());
                None
            }
        };
        self.aliases.extend(alias.map(|alias| (alias, path.clone())));
        // A re-export alone is no use of the item.
        if is_private {
            self.mentions.insert(path);
        }
    }
}

impl Visit<'_> for Module {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_use(Vec::new(), &item.tree, matches!(item.vis, Visibility::Inherited));
    }

    /// `pub(super)` and `pub(crate)` name a module, and use nothing in it.
    fn visit_visibility(&mut self, _: &Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        self.mentions.insert(path.segments.iter().map(|step| step.ident.to_string()).collect());
        syn::visit::visit_path(self, path);
    }
}
