//! Reading the key file.

use std::path::Path;

use super::{Arguments, Config, secret};
use crate::auth::Key;

const LIMIT_KIB: u64 = 64;
const NO_NAME: &str =
    "the key file's name is empty: name a file, or leave the setting out for an open mesh";
const KEY_FOR_PATH: &str =
    "--key-file and key_file take the name of a file, not a key: put the key in a file";

/// Reads the file that the command line names, or else the one that the configuration file does.
pub(super) fn load(config: &mut Config, arguments: &Arguments) -> Result<(), String> {
    let path = match (&arguments.key_file, &arguments.config, &config.key_file) {
        (Some(path), ..) => path.clone(),
        (None, _, Some(name)) if name.is_empty() => return Err(NO_NAME.into()),
        (None, Some(file), Some(name)) => file.parent().unwrap_or(file).join(name),
        _ => return Ok(()),
    };
    config.keys = read(&path)?;
    let whole = std::path::absolute(&path).unwrap_or(path);
    config.key_file = Some(whole.to_string_lossy().into_owned());
    Ok(())
}

fn read(path: &Path) -> Result<Vec<Key>, String> {
    // Any other error would copy the key to the log.
    if Key::parse_all(&path.file_name().unwrap_or_default().to_string_lossy()).is_ok() {
        return Err(KEY_FOR_PATH.into());
    }
    let name = path.display();
    let text = secret::read("key", path, LIMIT_KIB)?;
    Key::parse_all(&text).map_err(|fault| format!("can't use the key file {name}: {fault}"))
}

#[cfg(test)]
mod tests {
    use std::fs::{self, Permissions};
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    fn load(bytes: impl AsRef<[u8]>, mode: u32) -> Result<Vec<Key>, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, bytes).unwrap();
        fs::set_permissions(&file, Permissions::from_mode(mode)).unwrap();
        read(file.path())
    }

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let keys = vec![Key::new([0xab; 32]), Key::new([2; 32])];
        let [old, new] = [0, 1].map(|at| keys[at].reveal());
        let windows = format!("\u{feff}# Ours.\r\n{old}\r\n\r\n  {new} # Since May.\r\n");
        let forms: [Vec<u8>; 5] = [
            format!("{old}\n{new}").into(),
            format!("{}\r{new}\r{old}\r", old.to_uppercase()).into(),
            format!("\u{feff}{old}\n\u{feff}{new}\n").into(),
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            windows.into(),
        ];
        for form in forms {
            assert_eq!(load(form, 0o600).as_ref(), Ok(&keys));
        }
    }

    #[test]
    fn a_file_that_others_can_read_or_write_is_refused() {
        let line = Key::new([1; 32]).reveal();
        assert!(load(&line, 0o400).is_ok());
        for mode in [0o644, 0o640, 0o604, 0o620, 0o602] {
            assert!(load(&line, mode).unwrap_err().contains("chmod 600"));
        }
    }

    #[test]
    fn each_fault_names_its_cure_and_quotes_no_key() {
        let line = Key::new([0xcd; 32]).reveal();
        let five = (0..5).map(|byte| Key::new([byte; 32]).reveal() + "\n");
        for (text, expected) in [
            ("# Nothing.\n".to_owned(), "holds no key"),
            ("\ncdcdcd".to_owned(), "line 2 is not a key"),
            (line[..70].to_owned(), "line 1 is damaged"),
            (line.replace("v1", "v2"), "upgrade manetd"),
            ("#\nm\0a\0".to_owned(), ":2: this line isn't UTF-8 text"),
            (five.collect(), "the most is 4"),
            ("#".repeat(70_000), "at most 64 KiB"),
        ] {
            let error = load(text, 0o600).unwrap_err();
            assert!(
                error.contains(expected) && !error.contains("cdcd"),
                "{error}"
            );
        }
        assert_eq!(read(line.as_ref()), Err(KEY_FOR_PATH.into()));
    }
}
