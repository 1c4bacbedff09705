# shellcheck shell=bash disable=SC2034,SC2154 # The variables are those of scripts/reliability.
# asfvm as a user gets it: installed, away from the checkout, and without root.

as_nobody() {
    (cd /mnt/home && setpriv --reuid nobody --regid nogroup --clear-groups \
        env -i HOME=/mnt/home PATH=/usr/bin:/bin "$@" </dev/null)
}

# The binary fetches its kernel, and runs the demo.
works_for_a_new_user() {
    rm -rf /mnt/home
    install -d -o nobody /mnt/home
    as_nobody "$1" demo &>>"$log" || fail "the demo of $1 failed"
    as_nobody "$1" sdk sdk &>>"$log" || fail "no SDK"
    diff -r sdk/rust/src /mnt/home/sdk/rust/src || fail "the SDK is incomplete"
    as_nobody "$1" man | MANWIDTH=200 man --warnings -l - 2>"$work/warnings" | grep -c 'ASFVM RUN' >>"$log"
    [[ ! -s $work/warnings ]] || fail "the man page is malformed"
    as_nobody "$1" completions bash | bash -n || fail "the completions are malformed"
}

release() {
    local install=(cargo install --locked --target-dir "$logs/build")
    mount -t tmpfs -o mode=755 release /mnt
    cargo package --locked --no-verify --target-dir "$work" &>>"$log" || fail "cargo package failed"
    tar -xf "$work"/package/*.crate -C /mnt
    "${install[@]}" --root /mnt/packaged --path /mnt/asfvm-* &>>"$log" || fail "the package does not install"
    rm -r /mnt/asfvm-*
    works_for_a_new_user /mnt/packaged/bin/asfvm
    "${install[@]}" --root /mnt/cloned --git "file://$PWD" asfvm &>>"$log" || fail "the clone does not install"
    works_for_a_new_user /mnt/cloned/bin/asfvm

    # Only this namespace loses its KVM.
    install -m 0 /dev/null /mnt/closed
    [[ ! -e /dev/kvm ]] || mount --bind /mnt/closed /dev/kvm
    { as_nobody /mnt/cloned/bin/asfvm demo --engine kvm 2>&1 || true; } | tee -a "$log" |
        grep -c '/dev/kvm.*--engine interp' >/dev/null || fail "a closed /dev/kvm is not explained"
    result="a package of $(du -k "$work"/package/*.crate | cut -f1) KiB"
}
