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
                                let of_process = || {
                    let mut all = $crate::support::waiting::lock(&ALL);
                    *all.entry(name.to_owned()).or_insert_with(|| Box::leak(Box::new(Self::new(name))))
                };
                let of_thread = |known: &RefCell<All>| {
                    let mut known = known.borrow_mut();
                    known.get(name).copied().unwrap_or_else(|| *known.entry(name.to_owned()).or_insert_with(of_process))
                };
                // A task may run from the destructor of another thread-local, when this one is gone.
                KNOWN.try_with(of_thread).unwrap_or_else(|_| of_process())
}
        }
    };
}

pub(super) use one_for_each_name;
