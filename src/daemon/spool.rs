//! A queue to a thread of its own, for writes that may block: to a slow disk, or a full pipe.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use super::lock;
use crate::time::seconds;

const STACK_BYTES: usize = 256 << 10;
/// A write that hangs holds up the daemon's exit no longer than this.
const LONGEST_FLUSH: Duration = seconds(1);

struct Queue<T> {
    items: VecDeque<T>,
    dropped: u64,
    is_writing: bool,
}

/// Its thread lasts as long as the process.
pub struct Spool<T> {
    shared: Arc<(Mutex<Queue<T>>, Condvar)>,
    most: usize,
}

impl<T: Send + 'static> Spool<T> {
    /// `write` is given each item, and the number that were dropped just before it.
    pub fn start(most: usize, mut write: impl FnMut(T, u64) + Send + 'static) -> io::Result<Self> {
        let queue = Queue {
            items: VecDeque::new(),
            dropped: 0,
            is_writing: false,
        };
        let shared = Arc::new((Mutex::new(queue), Condvar::new()));
        let theirs = shared.clone();
        let work = move || loop {
            let (queue, changed) = &*theirs;
            let mut queue = lock(queue);
            queue.is_writing = false;
            changed.notify_all();
            let waited = changed.wait_while(queue, |it| it.items.is_empty());
            let mut queue = waited.unwrap_or_else(PoisonError::into_inner);
            queue.is_writing = true;
            let (item, dropped) = (queue.items.pop_front(), std::mem::take(&mut queue.dropped));
            drop(queue);
            item.into_iter().for_each(|item| write(item, dropped));
        };
        thread::Builder::new().stack_size(STACK_BYTES).spawn(work)?;
        Ok(Self { shared, most })
    }

    /// Never waits for a write. A full queue drops its oldest item.
    pub fn push(&self, item: T) {
        let (queue, changed) = &*self.shared;
        let mut queue = lock(queue);
        if queue.items.len() >= self.most {
            queue.items.pop_front();
            queue.dropped += 1;
        }
        queue.items.push_back(item);
        drop(queue);
        changed.notify_all();
    }

    /// Waits until all is written, for a limited time.
    pub fn flush(&self) {
        let (queue, changed) = &*self.shared;
        let is_busy = |it: &mut Queue<T>| it.is_writing || !it.items.is_empty();
        drop(changed.wait_timeout_while(lock(queue), LONGEST_FLUSH, is_busy));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn a_write_that_hangs_costs_the_oldest_items_and_blocks_nobody() {
        let ((writing, written), (release, released)) = (mpsc::channel(), mpsc::channel::<()>());
        let write = move |item, dropped| {
            writing.send((item, dropped)).unwrap();
            let _ = released.recv();
        };
        let spool = Spool::start(2, write).unwrap();
        spool.push(0);
        assert_eq!(written.recv(), Ok((0, 0)));
        (1..10).for_each(|item| spool.push(item));
        spool.flush();
        drop(release);
        assert_eq!(written.iter().take(2).collect::<Vec<_>>(), [(8, 7), (9, 0)]);
    }
}
