# Shared by the scripts that run another system's build: it is tested against the native one, on loopback.

declare -r native=$PWD/target/debug
declare -i port=$((10000 + $$ % 5000))
declare scratch
scratch=$(mktemp -d)
declare -ai started=()

stop_started() {
    ((${#started[@]} == 0)) || kill "${started[@]}" 2>/dev/null || true
    started=()
}

# Usage: await COMMAND...
await() {
    local -i try
    for ((try = 0; try < 600; try++)); do
        "$@" && return
        sleep 0.1
    done
    echo "never true: $*" >&2
    return 1
}

# Usage: expect NAME TEXT COMMAND...
expect() {
    local -r name=$1 text=$2
    local output
    shift 2
    if output=$(timeout 120 "$@" 2>&1 </dev/null) && grep -qE -- "$text" <<<"$output"; then
        echo "test $name ... ok"
    else
        printf '%s\ntest %s ... FAILED\n' "$output" "$name"
        return 1
    fi
}

# Usage: test_clients NAME CLASSIC_COMMAND IPERF3_COMMAND. Each command is split at spaces.
test_clients() {
    local reverse program
    for program in "$2" "$3"; do
        for reverse in "" -R; do
            local name="$1 $(basename "$program") $reverse"
            expect "$name tcp" "10.0 MBytes" $program -c 127.0.0.1 -p $port -n 10M $reverse
            expect "$name udp" " 0/ *100 " $program -c 127.0.0.1 -p $port -u -b 2M -l 1000 -n 100000 $reverse
        done
    done
}

# Usage: test_both_roles NAME CLASSIC_COMMAND IPERF3_COMMAND
test_both_roles() {
    local server
    for server in "$native/ringperf" "$2"; do
        port+=1
        $server -s --any -B 127.0.0.1 -p $port -t 300 >"$scratch/$port.log" 2>&1 </dev/null &
        started+=($!)
        await grep -q listening "$scratch/$port.log"
        if [[ $server == "$2" ]]; then
            test_clients "$1 serves" "$native/ringperf" "$native/ringperf3"
        else
            test_clients "$1 runs" "$2" "$3"
        fi
        stop_started
    done
}
