//! What every layer may need, and that knows nothing of Bitcoin.

mod clock;
pub mod disk;
pub mod failpoint;
pub mod lock_order;
pub mod places;
pub mod pools;
pub mod shell;
mod shutdown;
pub mod sockets;
mod thread;

pub use clock::Clock;
pub use shutdown::Shutdown;
pub use thread::BackgroundThread;
