# shellcheck shell=bash disable=SC2034,SC2154 # The variables are those of scripts/reliability.
# Tests that others wrote. docs/internals/reliability.md explains each exception.

# Runs a command on `kernel`, and sets `outcome` to its status, a colon and its output.
in_guest() {
    local output status
    output=$("$asfvm" run --engine "$engine" --kernel "$kernel" --memory 2G --timeout 300 -- "$@" \
        </dev/null 2>&1) && status=0 || status=$?
    printf '=== %s\n%s\n=== status %s\n' "$*" "$output" "$status" >>"$log"
    outcome=$status:$output
}

# The generic kernel has the 16-bit segments that the cloud kernel lacks.
selftests() {
    local kernel=$generic built=$logs/selftests test outcome passed=0 skipped=() wrong=()
    mkdir -p "$built"
    make -s -C target/guest-kernel/linux/tools/testing/selftests/x86 -j"$(nproc)" OUTPUT="$built" \
        KHDR_INCLUDES= &>>"$log" || fail "the tests do not build"
    for test in "$built"/*_{32,64}; do
        in_guest "$test"
        test=${test##*/}
        case $outcome in
        0:*) passed=$((passed + 1)) ;;
        4:* | 1:*'Could not enable Shadow stack'*) skipped+=("$test") ;;
        *) wrong+=("$test") ;;
        esac
    done
    ((passed && !${#wrong[@]})) || fail "${wrong[*]}"
    result="$passed passed; skipped: ${skipped[*]}"
}

stress() {
    local kernel name outcome passed=0 skipped=() wrong=()
    kernel=$(scripts/test-kernel 6.12)/vmlinuz
    # These check nothing themselves, but they must not crash.
    local others=(atomic branch fp funccall matrix vecfp vecmath vecshuf vecwide x86cpuid x86syscall)
    # The io-uring stressor of stress-ng 0.15 fails on real machines too.
    for name in $(stress-ng --verifiable | sed "/^Verification/d; s/ io-uring / /") "${others[@]}"; do
        in_guest stress-ng "--$name" 2 --verify --timeout 1 --temp-path /tmp --pathological
        case $outcome in
        [34]:* | 0:*[Ss]kipp* | 0:*disabled*) skipped+=("$name") ;;
        0:*) passed=$((passed + 1)) ;;
        *) wrong+=("$name") ;;
        esac
    done
    ((passed && !${#wrong[@]})) || fail "${wrong[*]}"
    result="$passed stressors passed; skipped by stress-ng: ${skipped[*]}"
}
