//! Typed values against a plain list, over many runs on one thread, which reuses their room.

use std::sync::Arc;

use cmdx::prelude::*;

/// Four types of one shape. The `Arc` counts those that are alive.
struct Kind<const N: usize>(u32, #[expect(dead_code)] Arc<()>);

/// Each value's depth, kind and number, innermost last.
type Model = Vec<(u32, usize, u32)>;

#[task]
struct Shuffles<'a> {
    model: &'a mut Model,
    random: &'a mut fastrand::Rng,
    alive: &'a Arc<()>,
    depth: u32,
}

#[task]
impl Shuffles<'_> {
    fn work(&mut self, cx: &mut RunContext) -> Flow {
        for _ in 0..self.random.usize(..8) {
            match self.random.u8(..5) {
                0 => self.change::<0>(cx),
                1 => self.change::<1>(cx),
                2 => self.change::<2>(cx),
                3 => self.change::<3>(cx),
                _ if self.depth < 3 => {
                    let (model, random) = (&mut *self.model, &mut *self.random);
                    let (alive, depth) = (self.alive, self.depth + 1);
                    assert!(
                        cx.run(Shuffles {
                            model,
                            random,
                            alive,
                            depth
                        })?
                        .is_success()
                    );
                }
                _ => {}
            }
            assert_eq!(Arc::strong_count(self.alive) - 1, self.model.len());
        }
        self.model.retain(|&(depth, ..)| depth < self.depth);
        Ok(())
    }
}

impl Shuffles<'_> {
    fn change<const N: usize>(&mut self, cx: &mut RunContext) {
        let seen = self.model.iter().rposition(|&(_, kind, _)| kind == N);
        let number = |value: Kind<N>| value.0;
        assert_eq!(
            cx.get::<Kind<N>>().map(|value| value.0),
            seen.map(|index| self.model[index].2)
        );
        if self.random.u8(..4) == 0 {
            let removed = seen.map(|index| self.model.remove(index).2);
            return assert_eq!(cx.remove().map(number), removed);
        }
        let own = seen.filter(|&index| self.model[index].0 == self.depth);
        let (replaced, new) = (
            own.map(|index| self.model.remove(index).2),
            self.random.u32(..),
        );
        assert_eq!(
            cx.insert(Kind(new, self.alive.clone())).map(number),
            replaced
        );
        self.model.push((self.depth, N, new));
    }
}

#[test]
fn a_run_sees_only_its_own_values_and_its_parents_and_drops_its_own() {
    let (random, alive) = (&mut fastrand::Rng::with_seed(7), &Arc::new(()));
    for _ in 0..3000 {
        let task = Shuffles {
            model: &mut Model::new(),
            random,
            alive,
            depth: 0,
        };
        assert!(task.execute().unwrap().is_success());
        assert_eq!(Arc::strong_count(alive), 1);
    }
}
