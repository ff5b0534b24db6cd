//! Prints each case's allocations in one run. It is apart, since counting slows the allocator.

fn main() {
    for case in cmdx_benches::cases() {
        case.once();
        println!(
            "{case} {}",
            allocation_counter::measure(|| case.once()).count_total
        );
    }
}
