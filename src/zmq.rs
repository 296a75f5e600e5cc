//! ZeroMQ notifications.
