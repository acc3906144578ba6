#!/bin/sh
# Usage: boot.sh DISK CGROUP
#
# Becomes systemd. It must be the first process of new PID, mount, UTS and IPC namespaces.
# The system sees the host's /usr through an overlay, and has its own /etc and /var in DISK.
# Of the kernel's settings it can write only those of its network namespace.
set -eu

disk=$1
cgroup=$2
root=$disk/root

if [ ! -d "$root" ]; then
    mkdir -p "$disk/usr" "$disk/work" "$root"
    cd "$root"
    mkdir -p dev etc home proc root run sys tmp usr var/lib/dpkg/info var/lib/dpkg/updates var/log
    chmod 1777 tmp
    cp -P /bin /sbin /lib* .
    cp /usr/share/base-passwd/passwd.master etc/passwd
    cp /usr/share/base-passwd/group.master etc/group
    cp /var/lib/dpkg/status var/lib/dpkg
    cp /var/lib/dpkg/info/format var/lib/dpkg/info
    echo '127.0.0.1 localhost' >etc/hosts
    echo 'nameserver 127.0.0.1' >etc/resolv.conf
    tr -d - </proc/sys/kernel/random/uuid >etc/machine-id
fi

mount --bind "$root" "$root"
cd "$root"
mount -t overlay -o "lowerdir=/usr,upperdir=$disk/usr,workdir=$disk/work" overlay usr
# Container images have this file, which forbids packages to start and stop services.
rm -f usr/sbin/policy-rc.d

mount -t tmpfs -o mode=755 tmpfs run
mount -t tmpfs -o mode=755 tmpfs dev
mkdir dev/net dev/shm
cp -a /dev/null /dev/zero /dev/full /dev/random /dev/urandom dev
mknod -m 666 dev/net/tun c 10 200

mount -t proc proc proc
mount --bind proc/sys proc/sys
mount --bind proc/sys/net proc/sys/net
mount -o remount,bind,ro proc/sys
mount -t sysfs -o ro sysfs sys

echo 0 >"$cgroup/cgroup.procs"
# Without these capabilities it can't reach the host's modules, clock or kernel log.
exec unshare --cgroup sh -ec '
    mount -t cgroup2 cgroup2 sys/fs/cgroup
    pivot_root . home
    umount --lazy /home
    mount --make-rshared /
    exec env -i container=manetd-lab \
        setpriv --bounding-set -sys_module,-sys_time,-syslog,-sys_rawio,-audit_read,-audit_control \
        /lib/systemd/systemd --unit=multi-user.target'
