//! Tests of the rules at their boundaries.
