//! Building one operation from several tasks.

mod nested;
