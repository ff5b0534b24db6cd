//! What the attributes expand to, and that nothing makes them panic.

use proc_macro2::{TokenStream, TokenTree};
use quote::quote;

use crate::attribute::expand;
use crate::support::site::Macro;

fn pretty(which: Macro, arguments: TokenStream, item: TokenStream) -> String {
    prettyplease::unparse(&syn::parse2(expand(which, arguments, item)).unwrap())
}

#[test]
fn a_task_that_reorders() {
    let item = quote! {
        impl Charge {
            register!(middleware, Timeout::secs(15), at: 0, if: Self::is_large);
            fn work(&mut self) -> Flow { Ok(()) }
            fn is_large(&self) -> bool { true }
        }
    };
    insta::assert_snapshot!(pretty(Macro::Task, quote!(extends = Billing), item));
}

#[test]
fn a_stack_that_appends() {
    let item = quote!(impl Billing { register!(middleware, audit); });
    insta::assert_snapshot!(pretty(Macro::Stack, quote!(extends = App), item));
}

#[test]
fn a_sync_and_async_middleware() {
    let item = quote! {
        async fn audit<T: Task + Send + HasUser>(task: &mut T, cx: &mut RunContext, next: impl AsyncNext<T>) -> Flow {
            next.run(task, cx).await?;
            Ok(())
        }
    };
    insta::assert_snapshot!(pretty(Macro::Middleware, quote!(also_sync), item));
}

const STATEMENTS: &[&str] = &[
    "middleware, a::Audit::<u8>, at: -1, if: Self::is_large, unless: (FLAG), name: \"x\"",
    "middleware, const { Timeout::secs(15) }, before: [A, \"x\"], after: [<B<T>>]",
    "middleware, make() as Audit, replace: Old, if: Gate { on: true }",
    "middleware, Timeout, with: |task| Timeout::new(task.limit)",
    "around_execution, async |task, cx, next| { next.run(task, cx).await }",
    "on_success, Self::a, Base::r#b, |task: &mut T, cx| -> Flow { Ok(()) }, Notify { to: 1 }",
    "retry, on: [E, F], limit: 3, delay: D, backoff: |n| n, if: |task, error| true",
    "deprecation, warn, if: N > 99999999999999999999",
    "telemetry, |event| log(event), name: 'x'",
    ":middleware, :at => 0.5, if: :audited?, 'a, _, self, crate, # $ @",
];

/// Drops, repeats, swaps and splices tokens, inside groups too.
fn mangle(tokens: TokenStream, spare: &[TokenTree], random: &mut fastrand::Rng) -> TokenStream {
    let mut tokens: Vec<_> = tokens.into_iter().collect();
    for _ in 0..random.usize(..4) {
        if tokens.is_empty() {
            break;
        }
        let (here, there) = (random.usize(..tokens.len()), random.usize(..tokens.len()));
        match (random.u8(..6), &tokens[here]) {
            (0, _) => drop(tokens.remove(here)),
            (1, token) => tokens.insert(there, token.clone()),
            (2, _) => tokens.swap(here, there),
            (3, _) => tokens.truncate(here.max(there)),
            (_, TokenTree::Group(group)) => {
                let inside = mangle(group.stream(), spare, random);
                tokens[here] = proc_macro2::Group::new(group.delimiter(), inside).into();
            }
            _ => tokens[here] = spare[random.usize(..spare.len())].clone(),
        }
    }
    tokens.into_iter().collect()
}

/// Expands mangled `seeds`. Each must give Rust that parses, and some of them an error.
fn survive(
    seeds: &[&str],
    rounds: u64,
    expand: impl Fn(TokenStream, &mut fastrand::Rng) -> TokenStream,
) {
    let seeds: Vec<TokenStream> = seeds.iter().map(|seed| seed.parse().unwrap()).collect();
    let spare: Vec<_> = seeds.iter().cloned().flatten().collect();
    let mut refused = 0;
    for seed in 0..rounds {
        let mut random = fastrand::Rng::with_seed(seed);
        let input = mangle(
            seeds[random.usize(..seeds.len())].clone(),
            &spare,
            &mut random,
        );
        let run = std::panic::AssertUnwindSafe(|| expand(input.clone(), &mut random));
        let output =
            std::panic::catch_unwind(run).unwrap_or_else(|_| panic!("seed {seed}: {input}"));
        if output.to_string().contains("compile_error") {
            refused += 1;
        } else if let Err(error) = syn::parse2::<syn::File>(output) {
            panic!("seed {seed}: {input}: {error}");
        }
    }
    assert!(0 < refused && refused < rounds);
}

#[test]
fn no_statement_makes_the_parser_panic() {
    survive(STATEMENTS, 20_000, |statement, random| {
        let verb = if random.u8(..4) == 0 {
            quote!(deregister)
        } else {
            quote!(register)
        };
        let (which, item) = match random.bool() {
            true => (Macro::Stack, quote!(impl Base { #verb!(#statement); })),
            false => (
                Macro::Task,
                quote!(impl<T> Job<T> { #verb!(#statement); async fn work(&mut self) {} }),
            ),
        };
        expand(which, TokenStream::new(), item)
    });
}

#[test]
fn no_item_makes_an_attribute_panic() {
    let items = [
        "struct A<'a, T = u8> { #[input(min = -1, one_of = [1], with = f)] a: &'a T, #[cfg(x)] #[output] b: Option<T> }",
        "async fn audit<'a, T: Task + Has<u8>, N>(task: &'a mut T, cx: &mut RunContext, next: N) -> Flow where N: AsyncNext<T> { next.run(task, cx).await }",
        "impl<V> Audit<V> { fn call(&self, task: &mut impl Task, cx: &mut RunContext, next: impl Next<T>) -> Flow {} }",
        "impl<'a, V> Audit<'a, V> { fn before<T: Task>(&self, task: &mut T, cx: &mut RunContext) -> Flow<u8> {} fn after<U>(&self, state: u8, task: &mut U, cx: &mut RunContext, result: Flow<Status>) -> Flow where U: Has<U> {} }",
        "impl [A; 2] { fn work(self: &mut Self, cx: &mut RunContext) {} fn validate(&self, e: &mut Errors) {} }",
    ];
    survive(&items, 5_000, |item, random| {
        let (which, arguments) = match random.u8(..4) {
            0 => (Macro::Task, quote!()),
            1 => (Macro::Stack, quote!(global, requires(A<u8>))),
            2 => (Macro::Middleware, quote!(also_sync)),
            _ => (Macro::Callback, quote!(crate = a::b)),
        };
        let spare: Vec<_> = item.clone().into_iter().chain(quote!(,)).collect();
        expand(which, mangle(arguments, &spare, random), item)
    });
}
