//! A statement touches exactly the entries that it names.

use std::marker::PhantomData;

use cmdx::prelude::*;
use cmdx_tests::parts::A;
use cmdx_tests::{mark, trace};

use crate::names;

#[derive(Default)]
struct Admin;

#[derive(Default)]
struct Member;

#[derive(Default)]
struct Needs<R>(PhantomData<R>);

#[middleware]
impl<R> Needs<R> {
    fn before<T: Task>(&self, _: &mut T, _: &mut RunContext) -> Flow {
        Ok(())
    }
}

macro_rules! hooks {
    ($($module:ident)*) => {$(
        mod $module {
            pub struct Hooks;

            impl Hooks {
                pub fn check<T>(_: &mut T) { super::mark(stringify!($module)); }
            }
        }
    )*};
}

hooks!(access billing);

mod stacks {
    use super::billing::Hooks;
    use super::*;

    struct Private;

    #[stack]
    impl Private {
        register!(middleware, Needs::<Admin>);
        register!(before_execution, Hooks::check);
    }

    pub struct Admins;

    #[stack(extends = Private)]
    impl Admins {}
}

struct Both;

#[stack]
impl Both {
    register!(middleware, Needs::<Admin>);
    register!(middleware, Needs::<Member>, name: "member");
    register!(
        before_execution,
        billing::Hooks::check,
        access::Hooks::check
    );
}

macro_rules! child {
    ($name:ident: $parent:path; $($statements:tt)*) => {
        #[task]
        struct $name;

        #[task(extends = $parent)]
        impl $name {
            $($statements)*
            fn work(&mut self) {}
        }
    };
}

#[test]
fn an_alias_is_its_type_and_a_wildcard_is_every_form() {
    type AdminsOnly = Needs<Admin>;
    child!(Aliased: stacks::Admins; register!(middleware, A, before: [AdminsOnly]););
    child!(Removed: stacks::Admins; deregister!(middleware, Needs<Admin>););
    child!(Neither: Both; deregister!(middleware, Needs<_>););
    child!(Inside: Both; register!(middleware, A, after: [Needs<_>]); deregister!(middleware, "member"););
    child!(Absent: cmdx::Bare; deregister!(middleware, Needs<Member>, Needs<_>););
    assert_eq!(
        [
            names::<Aliased>(),
            names::<Removed>(),
            names::<Neither>(),
            names::<Inside>(),
            names::<Absent>()
        ],
        ["A Needs", "", "", "Needs A", ""]
    );
    assert!(
        Aliased.execute().is_ok()
            && Removed.execute().is_ok()
            && Neither.execute().is_ok()
            && Inside.execute().is_ok()
            && Absent.execute().is_ok()
    );
}

#[test]
fn a_method_is_told_from_its_namesake_and_found_by_another_path() {
    use billing::Hooks as Plans;

    child!(Namesake: Both; deregister!(before_execution, billing::Hooks::check););
    child!(Renamed: stacks::Admins; deregister!(before_execution, Plans::check););
    assert!(Namesake.execute().is_ok() && Renamed.execute().is_ok());
    assert_eq!(trace(), "access");
}

#[test]
fn also_sync_leaves_each_name_its_meaning() {
    use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

    const START: u32 = 1;

    fn step() -> u32 {
        1
    }

    #[middleware(also_sync)]
    async fn count<T: Task + Send>(
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        {
            use std::sync::atomic::AtomicU32 as Counter;
            const START: u32 = 100;
            static CALLS: Counter = Counter::new(START);
            fn step() -> u32 {
                10
            }
            mark(CALLS.fetch_add(step(), Relaxed).to_string());
        }
        type Counter = AtomicU32;
        mark(format!("{START} {}", Counter::new(step()).into_inner()));
        next.run(task, cx).await.map(drop)
    }

    child!(Counted: cmdx::Bare; register!(middleware, count););
    assert!(Counted.execute().is_ok() && Counted.execute().is_ok());
    assert_eq!(trace(), "100 1 1 110 1 1");
}
