//! The ratios that `benches/run counts` holds. Lower one when its case gets cheaper.

/// A real case, the most instructions as a ratio to its peer's, and the most allocations. These
/// call the C library and hash with random seeds, so each ratio has up to a tenth to spare.
pub const REAL: &[(&str, f64, f64)] = &[
    ("all", 0.85, 0.0),
    ("timeout", 1.5, 0.0),
    ("correlate", 0.95, 0.0),
    ("limit", 1.36, 0.0),
    ("trace", 1.44, 0.0),
    ("breaker", 0.6, 0.0),
    ("fail", 1.35, 0.0),
    ("values", 1.72, 0.0),
    ("nested", 2.16, 3.0),
    ("bare", 1.35, 0.0),
    ("value", 1.6, 1.0),
    ("reject", 3.85, 4.0),
    ("step", 7.1, 10.0),
    ("join", 9.55, 21.0),
];

/// A stack of arithmetic layers, its baseline, and the most instructions as a ratio to that. None
/// may allocate.
pub const LAYERS: &[(&str, &str, f64)] = &[
    ("cmdx/sync/10", "hand/sync/10", 1.0),
    ("cmdx/sync/gated", "hand/sync/gated", 1.0),
    ("halves/sync/10", "hand/sync/10", 1.0),
    ("halves/sync/gated", "hand/sync/gated", 1.0),
    ("sync/pass-through", "sync/plain", 1.0),
    ("sync/no-callback", "sync/plain", 1.0),
    ("sync/false-gate", "sync/plain", 1.0),
    ("sync/deregistered", "sync/plain", 1.0),
    ("sync/at", "sync/appended", 1.0),
    ("sync/before", "sync/appended", 1.0),
    ("sync/skip", "sync/success", 1.1),
    ("sync/fail", "sync/success", 1.1),
    ("halves/ready/10", "tower/ready/10", 1.9),
    ("halves/yield/10", "tower/yield/10", 1.92),
    ("halves/ready/30", "tower/ready/30", 1.35),
    ("cmdx/ready/10", "hand/ready/10", 2.1),
    ("cmdx/yield/10", "hand/yield/10", 2.2),
    ("ready/pass-through", "ready/plain", 1.14),
    ("ready/no-callback", "ready/plain", 1.0),
    ("ready/false-gate", "ready/plain", 1.0),
    ("ready/deregistered", "ready/plain", 1.0),
    ("ready/at", "ready/appended", 1.0),
    ("ready/before", "ready/appended", 1.0),
    ("ready/skip", "ready/success", 1.1),
    ("ready/fail", "ready/success", 1.1),
];
