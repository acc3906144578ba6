//! Writes the man pages and shell completions of both programs into the folder that is named.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::{Command, CommandFactory, Parser};
use clap_complete::Shell;
use clap_mangen::Man;

const DAEMON_APPENDIX: &str = r#".SH EXAMPLES
.TP
.B manetd wlan0
Route on an interface that is in its cell and has an address, such as 10.77.0.1/16.
.TP
.B manetd \-\-join field wlan0
Take the card into the cell "field", pick an address, and route.
.SH "EXIT STATUS"
0 after SIGTERM or SIGINT, 2 for a fault in the options, the configuration or the keys, and 1 for
any other failure.
.SH FILES
.TP
.I /etc/manetd/manetd.toml
What manetd.service passes to \fB\-\-config\fR. Its comments describe every setting.
.TP
.I /var/lib/manetd
What a node remembers between starts. It may be deleted.
.SH "SEE ALSO"
.BR manetctl (1),
and the manual in
.IR /usr/share/doc/manetd .
"#;

const CONTROL_APPENDIX: &str = r#".SH "SEE ALSO"
.BR manetd (8),
and the manual in
.IR /usr/share/doc/manetd .
"#;

#[derive(Parser)]
struct Arguments {
    folder: PathBuf,
}

fn main() -> io::Result<()> {
    let Arguments { folder } = Arguments::parse();
    let (pages, completions) = (folder.join("man"), folder.join("completions"));
    fs::create_dir_all(&pages)?;
    fs::create_dir_all(&completions)?;
    for (command, section, appendix) in [
        (manetd::config::Arguments::command(), "8", DAEMON_APPENDIX),
        (manetd::control::Arguments::command(), "1", CONTROL_APPENDIX),
    ] {
        for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
            let name = command.get_name();
            clap_complete::generate_to(shell, &mut command.clone(), name, &completions)?;
        }
        let mut command = command.disable_help_subcommand(true);
        command.build();
        write_pages(&command, section, appendix, &pages)?;
    }
    Ok(())
}

/// One page for `command`, and one for each command under it.
fn write_pages(command: &Command, section: &str, appendix: &str, folder: &Path) -> io::Result<()> {
    let page = Man::new(command.clone())
        .section(section)
        .source(concat!("manetd ", env!("CARGO_PKG_VERSION")));
    let mut file = File::create(folder.join(page.get_filename()))?;
    page.render(&mut file)?;
    file.write_all(appendix.as_bytes())?;
    let mut shown = command.get_subcommands().filter(|it| !it.is_hide_set());
    shown.try_for_each(|it| write_pages(it, section, appendix, folder))
}
