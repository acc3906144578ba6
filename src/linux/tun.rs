//! TUN devices, through which the kernel hands packets to the daemon.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;

/// The device and its routes vanish with this value, or with the process.
pub(crate) struct Tun(File);

impl Tun {
    /// Fails with EBUSY if the device exists.
    pub fn open(name: &str) -> io::Result<Self> {
        let mut options = File::options();
        let file = options
            .read(true)
            .write(true)
            .custom_flags(libc::O_NONBLOCK)
            .open("/dev/net/tun")?;
        let mut request = request_about(name);
        request.ifr_ifru.ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI | libc::IFF_TUN_EXCL) as _;
        // SAFETY: TUNSETIFF reads and writes one `ifreq`, which outlives the call.
        let code = unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) };
        nix::Error::result(code)?;
        Ok(Self(file))
    }

    /// The next packet, if any. An error means that someone has deleted the device.
    pub fn read<'a>(&self, buffer: &'a mut [u8]) -> io::Result<Option<&'a [u8]>> {
        match (&self.0).read(buffer) {
            Ok(length) => Ok(buffer.get(..length)),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
            Err(error) => Err(error),
        }
    }
}

impl AsFd for Tun {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// The argument of an ioctl that names a device.
pub(super) fn request_about(device: &str) -> libc::ifreq {
    // SAFETY: `ifreq` is plain data, for which all zeros is a valid value.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    let name = device.bytes().take(libc::IFNAMSIZ - 1);
    for (slot, byte) in request.ifr_name.iter_mut().zip(name) {
        *slot = byte as libc::c_char;
    }
    request
}

/// Lets IPv6 routes lead to a device of the daemon's own that is not yet up. With no link-local
/// address it sends no router solicitations. The files are missing on a host without IPv6.
pub(crate) fn allow_ipv6(device: &str) {
    for (setting, value) in [("addr_gen_mode", "1"), ("disable_ipv6", "0")] {
        let _ = fs::write(format!("/proc/sys/net/ipv6/conf/{device}/{setting}"), value);
    }
}
