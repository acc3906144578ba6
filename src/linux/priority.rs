//! Getting the processor when it is needed.

/// Failover runs on timers of 10 ms, which a busy host would otherwise stretch to hundreds.
const NICENESS: libc::c_int = -10;

/// Runs ahead of ordinary programs, if that is allowed and nobody has chosen otherwise.
pub(crate) fn raise() {
    // SAFETY: neither call takes a pointer.
    unsafe {
        if libc::getpriority(libc::PRIO_PROCESS, 0) == 0 {
            libc::setpriority(libc::PRIO_PROCESS, 0, NICENESS);
        }
    }
}
