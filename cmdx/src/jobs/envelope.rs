//! A job as JSON. Its shape is in `docs/formats.md`.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::RunContext;

const VERSION: u32 = 1;

/// Twice what serde_json allows by itself, and well within a thread's stack.
pub(crate) const MAX_JSON_DEPTH: usize = 256;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Envelope<T> {
    version: u32,
    pub(crate) correlation_id: Option<String>,
    /// The name of the task that was queued, without its path. Earlier releases wrote none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) name: Option<String>,
    /// The name under which an undo was registered.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) undo: Option<String>,
    pub(crate) task: T,
}

impl<T> Envelope<T> {
    pub(crate) fn new(task: T, correlation_id: Option<String>) -> Self {
        Self {
            version: VERSION,
            correlation_id,
            name: None,
            undo: None,
            task,
        }
    }

    /// Gives `cx` the job's correlation id, or a new one if neither has any, and returns it.
    pub(crate) fn correlate(&mut self, cx: &mut RunContext) -> String {
        let id = self
            .correlation_id
            .take()
            .or_else(|| cx.correlation_id().map(str::to_owned));
        let id = id.unwrap_or_else(|| cx.chain_id().to_string());
        cx.set_correlation_id(&id);
        id
    }
}

pub(crate) fn read<T: DeserializeOwned>(text: &str) -> Result<Envelope<T>, String> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u64,
    }

    let version = serde_json::from_str::<Versioned>(text).map(|head| head.version);
    if version.as_ref().ok() != Some(&VERSION.into()) {
        let version = version.map_or("null".to_owned(), |version| version.to_string());
        return Err(format!(
            "it has format version {version}, and this cmdx reads version {VERSION}"
        ));
    }
    if levels(text) > MAX_JSON_DEPTH {
        return Err(format!("it is nested over {MAX_JSON_DEPTH} levels deep"));
    }
    let mut parser = serde_json::Deserializer::from_str(text);
    parser.disable_recursion_limit();
    Envelope::deserialize(&mut parser).map_err(|error| without_values(&error))
}

/// What is wrong with a payload. serde's messages quote the value, so only what comes from the type is kept.
fn without_values(error: &serde_json::Error) -> String {
    let text = error.to_string();
    let (words, _) = text.rsplit_once(" at line ").unwrap_or((&text, ""));
    let kinds = [
        "invalid type",
        "invalid value",
        "invalid length",
        "unknown variant",
        "unknown field",
    ];
    let kind = kinds.into_iter().find(|kind| words.starts_with(kind));
    let what = match (kind, words.rsplit_once(", expected ")) {
        (Some(kind), Some((_, expected)))
            if !words.ends_with("no variants") && !words.ends_with("no fields") =>
        {
            format!("{kind}, expected {expected}")
        }
        _ if !error.is_data() || words.starts_with("missing field `") => words.to_owned(),
        _ => "a value does not fit its type".to_owned(),
    };
    format!("{what}, at column {}", error.column())
}

/// How deep valid JSON is nested.
pub(crate) fn levels(text: &str) -> usize {
    let (mut level, mut deepest, mut is_in_string) = (0_usize, 0, false);
    let mut bytes = text.bytes();
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => _ = bytes.next(),
            b'"' => is_in_string = !is_in_string,
            b'[' | b'{' if !is_in_string => level += 1,
            b']' | b'}' if !is_in_string => level = level.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(level);
    }
    deepest
}
