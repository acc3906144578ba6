//! Blocking calls, kept off the thread that routes.

use std::io;
use std::thread;

use tokio::sync::oneshot;

const STACK_BYTES: usize = 256 << 10;

/// Runs `work` on a thread of its own. Tokio's pool won't do: the daemon's exit would wait for a
/// call that hangs.
pub(crate) async fn run<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let (sender, outcome) = oneshot::channel();
    let thread = thread::Builder::new().stack_size(STACK_BYTES);
    thread.spawn(move || drop(sender.send(work())))?;
    outcome.await.map_err(io::Error::other)?
}
