//! Giving memory back.

/// Returns freed pages to the kernel. By itself glibc returns only those at the top of the heap,
/// so one burst through the data cache would stay resident for ever.
pub(crate) fn trim() {
    // SAFETY: the call takes no pointers, and touches only memory that is free.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}
