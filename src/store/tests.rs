//! Tests of recovery, and the pinned bytes of the format.
