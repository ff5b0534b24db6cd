//! State that the process keeps for each name, for as long as it lives.

/// Defines `$state::named(name)`, from `$state::new(name)`.
macro_rules! one_for_each_name {
    ($state:ty) => {
        impl $state {
            /// Each thread remembers its answers, so that only its first use of a name takes the lock.
            pub(super) fn named(name: &str) -> &'static Self {
                use std::cell::RefCell;
                use std::collections::BTreeMap;
                use std::sync::Mutex;

                type All = BTreeMap<String, &'static $state>;
                static ALL: Mutex<All> = Mutex::new(BTreeMap::new());
                thread_local!(static KNOWN: RefCell<All> = const { RefCell::new(BTreeMap::new()) });
                KNOWN.with_borrow_mut(|known| {
                    known.get(name).copied().unwrap_or_else(|| {
                        let mut all = $crate::support::waiting::lock(&ALL);
                        let state = *all.entry(name.to_owned()).or_insert_with(|| Box::leak(Box::new(Self::new(name))));
                        known.insert(name.to_owned(), state);
                        state
                    })
                })
            }
        }
    };
}

pub(super) use one_for_each_name;
