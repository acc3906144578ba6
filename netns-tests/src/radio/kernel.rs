//! The guest's kernel and its modules.

use std::fs;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::image::Archive;
use crate::process::run;

/// The modules that tests use, with the prefixes of those that the kernel loads on demand.
const MODULES: &[&str] = &[
    "mac80211_hwsim",
    "batman-adv",
    "tun",
    "veth",
    "dummy",
    "bridge",
    "vxlan",
    "wireguard",
    "crc32c_generic",
    "ccm",
    "cmac",
    "ctr",
    "nft_",
    "nf_tables",
    "nf_conntrack_netlink",
    "sch_",
    "x_tables",
    "ip_tables",
    "iptable_filter",
    "xt_tcpudp",
];

/// A kernel and its headers, unpacked from their Debian packages.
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
        let root = cache.join("linux");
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

    /// Adds [`MODULES`], what they depend on, the lists that modprobe reads, and `/pi_radio.ko`.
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
        archive.copy(&self.build_pi_radio()?, Path::new("/pi_radio.ko"))
    }

    /// The lab's own module, which is built once for each version of its source.
    fn build_pi_radio(&self) -> Result<PathBuf> {
        let source = include_str!("pi_radio.c");
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(source);
        let module = self.root.join(format!("pi_radio-{hash:016x}.ko"));
        if module.exists() {
            return Ok(module);
        }
        let folder = tempfile::tempdir_in(&self.root)?;
        fs::write(folder.path().join("pi_radio.c"), source)?;
        fs::write(folder.path().join("Kbuild"), "obj-m := pi_radio.o\n")?;
        // The headers' own Makefile works only where the package is installed.
        let headers = format!("{}/usr/src/linux-headers-", self.root.display());
        let common = self.version.replace("-amd64", "-common");
        let mut make = Command::new("make");
        // Variables given to an outer make, such as ARGS, are not for the kernel's.
        make.env_remove("MAKEFLAGS");
        make.arg(format!("--directory={headers}{common}"));
        make.arg(format!("O={headers}{}", self.version));
        make.arg(format!("M={}", folder.path().display()));
        run(make.args(["KCFLAGS=-Werror", "modules"]))
            .context("cannot build the guest's module: `make deps` installs what the lab uses")?;
        fs::rename(folder.path().join("pi_radio.ko"), &module)?;
        Ok(module)
    }
}

/// Fetches the headers with the kernel, since Debian may have dropped them by the next run.
fn unpack(folder: &Path) -> Result<PathBuf> {
    let headers = dependencies("linux-headers-amd64", &["linux-headers-"])?;
    let mut packages = dependencies("linux-image-amd64", &["linux-image-"])?;
    packages.extend(dependencies(
        &headers[0],
        &["linux-headers-", "linux-kbuild-"],
    )?);
    packages.extend(headers);
    eprintln!("fetching {} for the radio lab", packages.join(", "));
    let inside = |program: &str| {
        let mut command = Command::new(program);
        command.current_dir(folder);
        command
    };
    run(inside("apt-get").arg("download").args(packages))?;
    for package in fs::read_dir(folder)?.collect::<Result<Vec<_>, _>>()? {
        run(inside("dpkg-deb").arg("-x").arg(package.path()).arg("root"))?;
    }
    let root = folder.join("root");
    if !root.join("lib").exists() {
        std::os::unix::fs::symlink("usr/lib", root.join("lib"))?;
    }
    let version = only_entry(&root.join("lib/modules"))?;
    run(inside("depmod").args(["-b", "root", &version]))?;
    Ok(root)
}

/// The packages that `package` depends on whose names have one of `prefixes`: at least one.
fn dependencies(package: &str, prefixes: &[&str]) -> Result<Vec<String>> {
    let listed = run(Command::new("apt-cache").args(["depends", "--important", package]))?;
    let names = listed.split_whitespace().skip(1);
    let names = names.filter(|name| prefixes.iter().any(|prefix| name.starts_with(prefix)));
    let names: Vec<_> = names.map(str::to_owned).collect();
    ensure!(!names.is_empty(), "apt knows no {package}");
    Ok(names)
}

fn only_entry(folder: &Path) -> Result<String> {
    let entry = fs::read_dir(folder).ok().and_then(|mut all| all.next());
    let entry = entry.with_context(|| format!("there is nothing in {}", folder.display()))?;
    Ok(entry?.file_name().to_string_lossy().into_owned())
}
