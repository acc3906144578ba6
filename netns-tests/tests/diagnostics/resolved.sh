#!/bin/sh
# Runs a bus and systemd-resolved from the packages unpacked in $1. It must be given mounts and a
# network of its own. $2 is a folder for its files.
set -eu

echo 'systemd-resolve:x:64123:64123::/:/bin/false' | cat /etc/passwd - >"$2/passwd"
mount --bind "$2/passwd" /etc/passwd
echo 'nameserver 127.0.0.53' >"$2/resolv.conf"
mount -t tmpfs -o mode=755 tmpfs /run
mkdir -p /run/dbus /run/systemd
# Where resolv.conf is a link into /run, it now leads nowhere.
target=$(realpath -m /etc/resolv.conf)
case $target in
    /run/*) mkdir -p "${target%/*}" && echo 'nameserver 127.0.0.53' >"$target" ;;
esac

cat >/run/bus.conf <<END
<busconfig>
  <type>system</type>
  <listen>unix:path=/run/dbus/system_bus_socket</listen>
  <auth>EXTERNAL</auth>
  <policy context="default">
    <allow user="*"/> <allow own="*"/> <allow send_destination="*"/> <allow receive_sender="*"/>
  </policy>
</busconfig>
END
dbus-daemon --config-file=/run/bus.conf --fork

exec "$(find "$1" -type f -name systemd-resolved -perm -100 | head -n 1)"
