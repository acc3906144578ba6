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

/// Lets go of the code that has run so far. The loader and the parsers of the options and the file
/// aren't needed again, and whatever is comes back from the page cache.
pub(crate) fn forget_the_start() {
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap_or_default();
    for (start, end) in maps.lines().filter_map(code_of_a_file) {
        // SAFETY: these pages are a file's and can't be written, so they read the same afterwards.
        unsafe { libc::madvise(start as *mut _, end - start, libc::MADV_DONTNEED) };
    }
}

fn code_of_a_file(mapping: &str) -> Option<(usize, usize)> {
    let fields: Vec<_> = mapping.split_whitespace().collect();
    let [range, "r-xp", _, _, _, path] = fields[..] else {
        return None;
    };
    let (start, end) = range.split_once('-').filter(|_| path.starts_with('/'))?;
    let address = |text| usize::from_str_radix(text, 16).ok();
    address(start)
        .zip(address(end))
        .filter(|(start, end)| start < end)
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_code_that_a_file_can_bring_back_is_let_go() {
        let code = |rest| super::code_of_a_file(&format!("1000-3000 {rest}"));
        assert_eq!(
            code("r-xp 0 fe:00 7  /usr/bin/manetd"),
            Some((0x1000, 0x3000))
        );
        for other in [
            "r--p 0 fe:00 7  /usr/bin/manetd",
            "r-xp 0 00:00 0  [vdso]",
            "r-xp 0 00:00 0",
        ] {
            assert_eq!(code(other), None);
        }
    }
}
