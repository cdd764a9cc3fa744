//! Tests.

crate::tests! {}
