//! `manetctl keygen`.

use std::fs::{File, Permissions};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;

use crate::auth::Key;

/// If standard output is a file, closes it to other users.
pub(super) fn protect_output() {
    if let Ok(output) = io::stdout().as_fd().try_clone_to_owned().map(File::from)
        && output.metadata().is_ok_and(|about| about.is_file())
    {
        // Where this fails, manetd will refuse the file and say why.
        let _ = output.set_permissions(Permissions::from_mode(0o600));
    }
}

/// A new key, as text for standard output.
pub(super) fn new_key(json: bool) -> String {
    protect_output();
    let key = Key::new(crate::closed::new_secret().0);
    match json {
        true => super::as_json(serde_json::json!({"key": key.reveal(), "id": key.id()})),
        false => format!("{}\n", key.reveal()),
    }
}
