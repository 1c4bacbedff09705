#!/bin/sh
# The console session of `asfvm boot` with no initrd. Arguments: the terminal's rows and columns.
export PATH=/bin:/sbin HOME=/root
/bin/busybox mkdir -p /root /dev/pts /dev/shm
/bin/busybox mount -t proc proc /proc
/bin/busybox --install -s /bin
mount -t sysfs sys /sys
mount -t devpts devpts /dev/pts
ln -s /proc/self/fd /dev/fd
echo 'root:x:0:0:root:/root:/bin/sh' >/etc/passwd
echo 'root:x:0:' >/etc/group
hostname asfvm
for module in /drivers/*; do
    [ ! -f "$module" ] || insmod "$module"
done
[ "$1" = 0 ] || [ "$2" = 0 ] || stty rows "$1" cols "$2"

echo
echo "This is busybox on asfvm, with Linux $(uname -r). Leave the shell to power off."
cd && sh
poweroff -f
