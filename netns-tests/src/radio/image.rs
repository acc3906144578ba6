//! The guest's kernel, and the one archive that holds all its files.
//!
//! The guest shares no folder with the host, so it can change nothing there and never waits for it.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::process::run;

/// The modules that tests use, with the prefixes of those that the kernel loads on demand.
const MODULES: &[&str] = &[
    "mac80211_hwsim",
    "batman-adv",
    "tun",
    "veth",
    "dummy",
    "bridge",
    "crc32c_generic",
    "nft_",
    "nf_tables",
    "sch_",
    "x_tables",
    "ip_tables",
    "iptable_filter",
    "xt_tcpudp",
];

/// A kernel unpacked from its Debian package.
pub(super) struct Kernel {
    root: PathBuf,
    version: String,
}

impl Kernel {
    /// Debian's current kernel, which is fetched once and then kept in the user's cache.
    pub fn fetch() -> Result<Self> {
        let cache = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from);
        let cache = cache.or_else(|| Some(std::env::home_dir()?.join(".cache")));
        let cache = cache.context("set HOME or XDG_CACHE_HOME")?.join("manetd");
        let root = cache.join("kernel");
        if !root.exists() {
            fs::create_dir_all(&cache)?;
            let folder = tempfile::tempdir_in(&cache)?;
            let unpacked = unpack(folder.path()).context(
                "cannot get Debian's kernel: run `apt-get update`, or, on another distribution, \
                 install the mac80211_hwsim module",
            )?;
            // Another run may have got there first, with the same files.
            fs::rename(unpacked, &root).ok();
        }
        let version = only_entry(&root.join("lib/modules"))?;
        Ok(Self { root, version })
    }

    pub fn image(&self) -> PathBuf {
        self.root.join(format!("boot/vmlinuz-{}", self.version))
    }

    /// Adds [`MODULES`], what they depend on, and the lists that modprobe reads.
    pub fn add_modules(&self, archive: &mut Archive) -> Result<()> {
        let inside = Path::new("/lib/modules").join(&self.version);
        let outside = self.root.join("lib/modules").join(&self.version);
        let dependencies = fs::read_to_string(outside.join("modules.dep"))?;
        let wanted = dependencies.lines().filter(|line| {
            let path = line.split(':').next().unwrap_or_default();
            let name = path.rsplit('/').next().unwrap_or_default();
            MODULES.iter().any(|module| name.starts_with(module))
        });
        let files = wanted.flat_map(|line| line.split([':', ' ']).filter(|file| !file.is_empty()));
        let lists = ["dep.bin", "alias.bin", "softdep", "builtin.bin"];
        let lists = lists.map(|list| format!("modules.{list}"));
        for file in files.chain(lists.iter().map(String::as_str)) {
            archive.copy(&outside.join(file), &inside.join(file))?;
        }
        Ok(())
    }
}

fn unpack(folder: &Path) -> Result<PathBuf> {
    let depends = run(Command::new("apt-cache").args(["depends", "linux-image-amd64"]))?;
    let mut packages = depends.split_whitespace().skip(1);
    let package = packages.find(|word| word.starts_with("linux-image-"));
    let package = package.context("apt knows no linux-image-amd64")?;
    eprintln!("fetching {package} for the radio lab");
    let inside = |program: &str| {
        let mut command = Command::new(program);
        command.current_dir(folder);
        command
    };
    run(inside("apt-get").args(["download", package]))?;
    run(inside("dpkg-deb").args(["-x", &only_entry(folder)?, "root"]))?;
    let root = folder.join("root");
    if !root.join("lib").exists() {
        std::os::unix::fs::symlink("usr/lib", root.join("lib"))?;
    }
    let version = only_entry(&root.join("lib/modules"))?;
    run(inside("depmod").args(["-b", "root", &version]))?;
    Ok(root)
}

fn only_entry(folder: &Path) -> Result<String> {
    let entry = fs::read_dir(folder).ok().and_then(|mut all| all.next());
    let entry = entry.with_context(|| format!("there is nothing in {}", folder.display()))?;
    Ok(entry?.file_name().to_string_lossy().into_owned())
}

/// An initramfs being written.
pub(super) struct Archive {
    output: BufWriter<File>,
    written: BTreeSet<PathBuf>,
}

impl Archive {
    pub fn create(path: &Path) -> Result<Self> {
        Ok(Self {
            output: BufWriter::new(File::create(path)?),
            written: BTreeSet::new(),
        })
    }

    fn entry(&mut self, path: &Path, mode: u32, bytes: &[u8]) -> Result<()> {
        let Some(parent) = path.parent() else {
            return Ok(());
        };
        if !self.written.insert(path.to_owned()) {
            return Ok(());
        }
        self.entry(parent, 0o040_755, &[])?;
        let name = path.strip_prefix("/")?.to_string_lossy();
        let header = cpio::NewcBuilder::new(&name).mode(mode);
        let mut entry = header.write(&mut self.output, bytes.len().try_into()?);
        entry.write_all(bytes)?;
        entry.finish()?;
        Ok(())
    }

    /// Adds a file that anyone may run.
    pub fn file(&mut self, path: &Path, bytes: &[u8]) -> Result<()> {
        self.entry(path, 0o100_755, bytes)
    }

    pub fn copy(&mut self, from: &Path, to: &Path) -> Result<()> {
        if self.written.contains(to) {
            return Ok(());
        }
        let bytes = fs::read(from).with_context(|| format!("cannot read {}", from.display()))?;
        self.file(to, &bytes)
    }

    /// Adds a program as `/bin/NAME`, and the libraries that it needs.
    pub fn program(&mut self, name: &str, path: &Path) -> Result<()> {
        self.copy(path, &Path::new("/bin").join(name))?;
        // ldd fails on a static program, which needs nothing.
        let output = Command::new("ldd").arg(path).output()?.stdout;
        let output = String::from_utf8_lossy(&output);
        ensure!(!output.contains("not found"), "{name} lacks a library");
        for library in output.split_whitespace().filter(|w| w.starts_with('/')) {
            self.copy(Path::new(library), Path::new(library))?;
        }
        Ok(())
    }

    pub fn finish(self) -> Result<()> {
        Ok(cpio::newc::trailer(self.output)?.flush()?)
    }
}
