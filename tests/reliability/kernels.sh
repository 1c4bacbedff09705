# shellcheck shell=bash disable=SC2034,SC2154 # The variables are those of scripts/reliability.
# Kernels in each form that Linux's own build and Debian give them.

# The kernel must run a program from the host's files.
runs_a_program() {
    local began=$SECONDS
    "$asfvm" run --engine "$engine" --no-cache --timeout 300 --kernel "$2" -- \
        cat "$PWD/LICENSE" </dev/null 2>>"$log" | cmp - LICENSE || fail "$1 does not run a program"
    result+="$1 $((SECONDS - began)) s, "
}

kernels() {
    local source=target/guest-kernel/linux build=target/guest-kernel/build format
    scripts/guest-kernel build &>>"$log" || fail "the kernel does not build"
    runs_a_program vmlinux $build/vmlinux
    # The tree's own configuration comes back when the namespace ends.
    mkdir "$work"/{changes,overlay}
    mount -t overlay overlay -o "lowerdir=$build,upperdir=$work/changes,workdir=$work/overlay" $build
    for format in GZIP BZIP2 LZMA XZ LZO LZ4 ZSTD; do
        sed -i '/CONFIG_KERNEL_[A-Z0-9]*\(=y\| is not set\)/d' $build/.config
        $source/scripts/config --file $build/.config --enable KERNEL_$format
        scripts/guest-kernel make olddefconfig bzImage &>>"$log" || fail "no bzImage in $format"
        grep -qx "CONFIG_KERNEL_$format=y" $build/.config || fail "$format was not chosen"
        runs_a_program $format $build
    done
    umount $build
    runs_a_program "Debian's package" "$generic"
    result=${result%, }
}
