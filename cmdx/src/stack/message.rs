//! Text built in a constant, for compile errors.

/// A bounded string. A piece that does not fit is left out whole, so it stays UTF-8.
#[derive(Debug)]
pub(crate) struct Message {
    bytes: [u8; 2048],
    len: usize,
}

impl Message {
    pub(crate) const fn new() -> Self {
        let bytes = [0; 2048];
        Self { bytes, len: 0 }
    }

    pub(crate) const fn push(&mut self, mut pieces: &[&str]) {
        while let [piece, rest @ ..] = pieces {
            let free = self.bytes.split_at_mut(self.len).1;
            if let Some((target, _)) = free.split_at_mut_checked(piece.len()) {
                target.copy_from_slice(piece.as_bytes());
                self.len += piece.len();
            }
            pieces = rest;
        }
    }

    pub(crate) const fn as_str(&self) -> &str {
        match str::from_utf8(self.bytes.split_at(self.len).0) {
            Ok(text) => text,
            Err(_) => "",
        }
    }
}
