# shellcheck shell=bash disable=SC2034,SC2154 # The variables are those of scripts/reliability.
# A whole distribution, and what may go wrong in a long life.

# An ext4 image that holds the soak program.
make_disk() {
    mkdir -p "$work/tree"
    gcc -O2 -Wall -Wextra -Werror -static -pthread -Ifirmware/include -o "$work/tree/soak" \
        tests/reliability/soak.c
    rm -f "$work/data.img"
    mkfs.ext4 -q -d "$work/tree" "$work/data.img" 256M >/dev/null
}

start_shell() {
    start --kernel "$cloud" --append 'loglevel=5' "$@"
    await 'This is busybox' 300
}

distribution() {
    local began=$SECONDS
    make_disk
    cp --sparse=always target/debian/root.img "$work/root.img"
    ip tuntap add guest mode tap
    ip address add 192.0.2.1/24 dev guest
    ip link set guest up
    start --kernel target/debian/vmlinuz --initrd target/debian/initrd.img --tap guest \
        --disk "$work/root.img" --disk "$work/data.img:ro"
    for step in reboot poweroff; do
        await 'login: '
        [[ $step == poweroff ]] || began=$((SECONDS - began))
        echo root >&3
        await 'root@asfvm:~# '
        guest 'systemctl is-system-running --wait'
        guest 'ip address add 192.0.2.2/24 dev eth0 && ip link set eth0 up'
        guest 'ping -c 3 -s 20000 -w 60 192.0.2.1'
        guest 'grep virtio /sys/class/misc/hw_random/rng_current && head -c 4096 /dev/hwrng | cksum'
        guest 'mount /dev/vdb /mnt && ! touch /mnt/file && /mnt/soak 5 /root/blocks' 'no update lost'
        guest "echo $step >>/root/steps && head -n 1 /root/steps | grep reboot"
        echo $step >&3
    done
    ends_with 0
    ip link delete guest
    e2fsck -fn "$work/root.img" >>"$log" 2>&1 || fail "the root disk is damaged"
    result="a login after $began s; $(figure native_seconds) s native"
}

soak() {
    local seconds=${SOAK_SECONDS:-1800}
    make_disk
    start_shell --cpus 8 --disk "$work/data.img"
    guest "mkdir /mnt && mount /dev/vda /mnt && /mnt/soak $seconds /mnt/blocks" \
        'no update lost: .* blocks' $((seconds + 300))
    echo exit >&3
    ends_with 0
    result="$answer; $(figure contention) conflicts, $(figure native_entries) moves to KVM"
}

boots() {
    local count=$((${BOOTS:-200} / ${#engines[@]})) cpus=(1 2 4 8) longest=0 began boot
    for ((boot = 0; boot < count; boot++)); do
        began=$SECONDS
        start_shell --cpus "${cpus[boot % 4]}"
        guest "[ \$(nproc) = ${cpus[boot % 4]} ]"
        echo exit >&3
        ends_with 0
        longest=$((SECONDS - began > longest ? SECONDS - began : longest))
    done
    result="$count boots, the longest in $longest s"
}

# The guest numbers its files, and names each once it is flushed.
kills() {
    local round last file total=0
    for round in {1..5}; do
        make_disk
        start_shell --disk "$work/data.img"
        # shellcheck disable=SC2016 # The dollars are the guest's.
        echo 'mkdir /mnt; mount /dev/vda /mnt; cd /mnt; n=0; while n=$((n + 1)); do' \
            'seq $n $((n + 999)) >$n && sync $n . && echo flushed $n.; done' >&3
        await "flushed $((10 * round))\\."
        sleep "0.$RANDOM"
        kill -9 "$guest_pid"
        ends_with 137 2>/dev/null
        last=$(sed -nE 's/^flushed ([0-9]+)\..*/\1/p' "$log" | tail -n 1)
        # Replaying the journal may make it say that it changed something.
        e2fsck -fp "$work/data.img" >>"$log" 2>&1 || (($? == 1)) || fail "the disk is damaged"
        for ((file = 1; file <= last; file++, total++)); do
            debugfs -R "cat $file" "$work/data.img" 2>/dev/null | cmp - <(seq $file $((file + 999))) ||
                fail "file $file of $last is wrong"
        done
    done
    result="$round kills, $total flushed files intact"
}

full-disk() {
    mkdir "$work/small"
    mount -t tmpfs -o size=4M small "$work/small"
    truncate -s 64M "$work/small/data.img"
    start_shell --disk "$work/small/data.img"
    umount --lazy "$work/small"
    rmdir "$work/small"
    echo 'dd if=/dev/zero of=/dev/vda bs=1M count=32 conv=fsync' >&3
    await 'asfvm: cannot use the disk .*No space left.*free some space'
    ends_with 125
    result="exit status 125, with the cause and the fix"
}
