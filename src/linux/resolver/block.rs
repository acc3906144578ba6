//! manetd's lines in a file of the host's. They are marked, so that any later run can remove them.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;

use crate::linux::files;

const BEGIN: &str = "# manetd begin: it removes these lines when it stops\n";
const BEGIN_FILE: &str = "# manetd begin: it removes this file when it stops\n";
const END: &str = "# manetd end\n";
/// Lists of blocked names make some hosts files long.
const LIMIT_BYTES: usize = 8 << 20;

/// The file without manetd's lines.
pub(super) fn theirs(path: &Path) -> String {
    let bytes = files::read_bounded(path, LIMIT_BYTES).unwrap_or_default();
    String::from_utf8_lossy(&strip(&bytes)).into_owned()
}

fn lines_of(bytes: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    bytes.split_inclusive(|&it| it == b'\n')
}

fn strip(bytes: &[u8]) -> Vec<u8> {
    let (mut kept, mut lines) = (Vec::new(), lines_of(bytes));
    while let Some(line) = lines.next() {
        if line != BEGIN.as_bytes() && line != BEGIN_FILE.as_bytes() {
            kept.extend(line);
        } else if let Some(length) = lines.clone().position(|it| it == END.as_bytes()) {
            // Without its end, nobody can tell where the host's own lines resume.
            lines.nth(length);
        }
    }
    kept
}

/// Makes `lines` manetd's, at the top of the file. With none, the file is as it was found.
pub(super) fn set(path: &Path, lines: &str) -> io::Result<()> {
    let old = match files::read_bounded(path, LIMIT_BYTES) {
        Err(error) if error.kind() == ErrorKind::NotFound && lines.is_empty() => return Ok(()),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            if let Ok(target) = fs::read_link(path) {
                let why = format!("it is a link to {}, which doesn't exist", target.display());
                return Err(io::Error::other(why + ". Replace the link by a file"));
            }
            // Whatever the umask, everyone must be able to read it.
            File::create_new(path)?.set_permissions(Permissions::from_mode(0o644))?;
            return overwrite(path, 0, [BEGIN_FILE, lines, END].concat().as_bytes());
        }
        other => other?,
    };
    let theirs = strip(&old);
    let is_made = theirs.is_empty() && old.starts_with(BEGIN_FILE.as_bytes());
    let ours = match (lines.is_empty(), is_made) {
        (true, true) => return fs::remove_file(path),
        (true, false) => String::new(),
        (false, true) => [BEGIN_FILE, lines, END].concat(),
        (false, false) => [BEGIN, lines, END].concat(),
    };
    let new = [ours.as_bytes(), &theirs].concat();
    if new == old {
        return Ok(());
    }
    overwrite(path, old.len(), &new)
}

/// In place, since the file may be a mount point. A reader never finds it empty.
fn overwrite(path: &Path, old_length: usize, new: &[u8]) -> io::Result<()> {
    let file = File::options().write(true).open(path)?;
    // Growing first means that a full disk fails before anything is overwritten.
    let padding = vec![b'\n'; new.len().saturating_sub(old_length)];
    if let Err(error) = file.write_all_at(&padding, old_length as u64) {
        let _ = file.set_len(old_length as u64);
        return Err(error);
    }
    let mut padded = new.to_vec();
    padded.resize(new.len().max(old_length), b'\n');
    file.write_all_at(&padded, 0)?;
    if new.len() < old_length {
        file.set_len(new.len() as u64)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn a_file_keeps_its_inode_and_gets_back_every_byte() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let inode = || fs::metadata(&file).unwrap().ino();
        let first = inode();
        for original in [&b""[..], b"nameserver 192.0.2.1", b"# caf\xe9\r\n\n"] {
            fs::write(&file, original).unwrap();
            set(file.path(), "one\ntwo\n").unwrap();
            set(file.path(), "three\n").unwrap();
            let expected = [BEGIN.as_bytes(), b"three\n", END.as_bytes(), original].concat();
            assert_eq!(fs::read(&file).unwrap(), expected);
            set(file.path(), "").unwrap();
            assert_eq!(fs::read(&file).unwrap(), original);
            assert_eq!(inode(), first);
        }
    }

    #[test]
    fn a_dangling_link_is_named_as_the_cause() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("resolv.conf");
        std::os::unix::fs::symlink("gone/stub.conf", &path).unwrap();
        let error = set(&path, "one\n").unwrap_err().to_string();
        assert!(
            error.contains("a link to gone/stub.conf, which doesn't exist"),
            "{error}"
        );
    }

    #[test]
    fn what_others_have_written_stays() {
        let moved = format!("before\n{BEGIN}ours\n{END}after\n");
        assert_eq!(strip(moved.as_bytes()), b"before\nafter\n");
        assert_eq!(strip(format!("{BEGIN}whose\n").as_bytes()), b"whose\n");
    }

    #[test]
    fn a_file_that_was_missing_goes_again_unless_it_is_in_use() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("resolv.conf");
        for lines in ["one\n", "two\n", ""] {
            set(&path, lines).unwrap();
            assert_eq!(path.exists(), !lines.is_empty());
        }
        fs::write(&path, format!("{BEGIN_FILE}one\n{END}added\n")).unwrap();
        set(&path, "").unwrap();
        assert_eq!(fs::read_to_string(&path).unwrap(), "added\n");
    }
}
