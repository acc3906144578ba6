//! `manetctl keygen`.

use std::fs::{File, Permissions};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;

use crate::auth::Key;

/// A new key, as text for standard output. If that is a file, it is first closed to other users.
pub(super) fn new_key(json: bool) -> Result<String, String> {
    let mut secret = [0; 32];
    getrandom::fill(&mut secret).map_err(|error| format!("can't get random numbers: {error}"))?;
    if let Ok(output) = io::stdout().as_fd().try_clone_to_owned().map(File::from)
        && output.metadata().is_ok_and(|about| about.is_file())
    {
        // Where this fails, manetd will refuse the file and say why.
        let _ = output.set_permissions(Permissions::from_mode(0o600));
    }
    let key = Key::new(secret);
    Ok(match json {
        true => super::as_json(serde_json::json!({"key": key.reveal(), "id": key.id()})),
        false => format!("{}\n", key.reveal()),
    })
}
