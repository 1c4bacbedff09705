# shellcheck shell=bash disable=SC2034,SC2154 # scripts/reliability sets the variables.
# Talking to a guest on its console.

# Starts `asfvm boot`, with its console on descriptors 3 and 4.
start() {
    rm -f "$work"/{in,out}
    mkfifo "$work"/{in,out}
    "$asfvm" boot --engine "$engine" --stats "$work/stats.json" "$@" <"$work/in" >"$work/out" 2>&1 &
    guest_pid=$!
    exec 3>"$work/in" 4<"$work/out"
}

# Reads the console until a line, whole or not yet ended, matches. The match is in BASH_REMATCH.
await() {
    local line='' piece status deadline=$((SECONDS + ${2:-900}))
    while ((SECONDS < deadline)); do
        IFS= read -rt 0.2 piece <&4 && status=0 || status=$?
        line+=$piece
        printf %s "$piece" >>"$log"
        ((status)) || echo >>"$log"
        [[ ! $line =~ Call\ Trace|Kernel\ panic|BUG:|WARNING:\ CPU ]] || fail "the kernel complained"
        [[ ! $line =~ $1 ]] || return 0
        ((status != 1)) || fail "asfvm ended before \"$1\""
        ((status)) || line=
    done
    fail "no \"$1\" in time"
}

# Types a command, which must succeed.
guest() {
    echo "$1; echo status=\$?." >&3
    [[ ! ${2-} ]] || { await "$2" "${3-}" && answer=${BASH_REMATCH[0]}; }
    await 'status=([0-9]+)\.'
    [[ ${BASH_REMATCH[1]} == 0 ]] || fail "\"$1\" failed"
}

ends_with() {
    local status=0
    timeout 900 cat <&4 >>"$log" || fail "asfvm did not end"
    wait "$guest_pid" 2>/dev/null || status=$?
    guest_pid=
    [[ $status == "$1" ]] || fail "the exit status is $status, not $1"
}

figure() {
    sed -nE "s/.*\"$1\": ([0-9.e-]+).*/\1/p" "$work/stats.json"
}
