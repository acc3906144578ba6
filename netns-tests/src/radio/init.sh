#!/bin/busybox sh
# shellcheck shell=dash
# The guest's first process: runs /job, reports its status and turns the guest off.

/bin/busybox mkdir -p /applets /proc /sys /dev /run /tmp /sbin /var/lib /etc
/bin/busybox --install -s /applets
export PATH=/bin:/applets HOME=/tmp NO_COLOR=1
chmod 1777 /tmp
echo root:x:0:0::/:/bin/sh >/etc/passwd
echo root:x:0: >/etc/group
# Each node mounts its own over these.
touch /etc/resolv.conf /etc/hosts /etc/nsswitch.conf
ln -s /run /var/run
ln -s /bin/modprobe /sbin/modprobe
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev
for port in 0 1 2 3; do
    stty -F "/dev/ttyS$port" 115200 -opost
done

# Loaded now, since loading on demand would hold up a daemon in the middle of a test.
/bin/modprobe mac80211_hwsim radios=0 && /bin/modprobe -a tun nf_tables vxlan wireguard ccm ctr cmac &&
    insmod /pi_radio.ko && sh /job >/dev/ttyS1
echo $? >/dev/ttyS2
# Setting a port waits until all has left it.
for port in 0 1 2 3; do
    stty -F "/dev/ttyS$port" 115200
done
echo 0 >/proc/sys/kernel/printk
poweroff -f
