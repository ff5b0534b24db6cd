//! What Cargo says of the target that is being compiled.

use std::cell::RefCell;
use std::env;
use std::ffi::OsString;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;

use cargo_toml::Manifest;
use proc_macro2::Ident;

/// Tells this compilation target from a like-named one in the same package, or another version.
pub fn target_key() -> u64 {
    key(env::var_os("CARGO_BIN_NAME"), is_test())
}

/// The [`target_key`] of the package's library.
pub fn library_key() -> u64 {
    key(None, false)
}

fn key(binary: Option<OsString>, is_test: bool) -> u64 {
    if cfg!(test) {
        return 0;
    }
    let mut hasher = DefaultHasher::new();
    (
        env::var_os("CARGO_PKG_NAME"),
        env::var_os("CARGO_PKG_VERSION"),
        binary,
        is_test,
    )
        .hash(&mut hasher);
    hasher.finish()
}

/// Cargo sets this variable only for integration tests and benchmarks.
fn is_test() -> bool {
    env::var_os("CARGO_TARGET_TMPDIR").is_some()
}

/// The package's library, as the target that is being compiled sees it.
pub enum Library {
    /// There is none that this target can link.
    None,
    /// It is this target.
    This,
    /// It has this name.
    Linked(Ident),
}

impl Library {
    /// Reads `Cargo.toml`, once for all the items of a crate.
    pub fn find() -> Self {
        thread_local!(static LAST: RefCell<(OsString, Option<String>)> = RefCell::default());
        let (Some(folder), Ok(own)) = (
            env::var_os("CARGO_MANIFEST_DIR"),
            env::var("CARGO_CRATE_NAME"),
        ) else {
            return Self::None;
        };
        let name = LAST.with_borrow_mut(|(last, name)| {
            if *last != folder {
                (*name, *last) = (library_name(folder.as_ref()), folder);
            }
            name.clone()
        });
        match name {
            Some(name) if name == own && target_key() == library_key() => Self::This,
            Some(name) if !own.starts_with("build_script_") => {
                syn::parse_str(&name).map_or(Self::None, Self::Linked)
            }
            _ => Self::None,
        }
    }
}

fn library_name(folder: &Path) -> Option<String> {
    let library = Manifest::from_path(folder.join("Cargo.toml")).ok()?.lib?;
    let is_linkable = |kind: &String| ["lib", "rlib", "dylib"].contains(&&**kind);
    library
        .name
        .filter(|_| !library.proc_macro && library.crate_type.iter().any(is_linkable))
}
