# Starting a job, watching it as a user would, and judging its end.

LOG=$LAB/log
STORE=$DISK/store
# Only a hang takes this long.
PATIENCE=${PATIENCE:-240}

fail() {
    echo "FAILED: ${scenario:-set-up}: $*" >&2
    cat "$LOG" >&2
    exit 1
}

wait_for() {
    local what=$1 deadline=$((SECONDS + PATIENCE))
    shift
    until "$@"; do
        [ $SECONDS -lt $deadline ] || fail "gave up waiting for $what"
        sleep 0.05
    done
}

start() {
    as_user "$@" >"$LOG" 2>&1 </dev/null &
    job=$!
}

# The command that `start` was given.
launcher() { pgrep -P "$job"; }

is_gone() { ! kill -0 "$1" 2>/dev/null; }

has_ended() { is_gone "$job"; }

# Sets $code.
finish() {
    wait_for "the job to end" has_ended
    code=0
    wait "$job" || code=$?
}

is_idle() { ! pgrep -x -r D,R,S,T pagemesh >/dev/null; }

has_said() { grep -qF -- "$1" "$LOG"; }

expect_words() { has_said "$1" || fail "it has not said \"$1\""; }

expect_exit() {
    finish
    [ "$code" = "$1" ] || fail "the exit code is $code, not $1"
    [ $# = 1 ] || expect_words "$2"
    wait_for "its processes to end" is_idle
}

# Asks jq about the status on one host's disk.
status() { jq -er "$2" "$LAB/disks/$1/store/status.json" 2>/dev/null; }

status_is() { status "$@" >/dev/null || { has_ended && fail "the job ended too soon"; }; }

wait_until_running() { wait_for "$2" status_is "$1" ".state == \"running\" and ($2)"; }

# Sets $mgs to the arguments of a job, and computes its undisturbed result on one node.
use_mgs() {
    expected=$HOME_FOLDER/expected-$1.npy
    [ -e "$expected" ] || as_user pagemesh mgs --size "$1" --output "$expected" >/dev/null
    rm -f "$HOME_FOLDER/Q.npy"
    mgs=(mgs --size "$1" --output Q.npy --dir "$STORE" --checkpoint-every 16 --permanent-every 256)
}

expect_result() {
    cmp -s "$expected" "$HOME_FOLDER/Q.npy" || fail "the result is not the undisturbed one"
    rm "$HOME_FOLDER/Q.npy"
}

# A stopped rank holds the job up, and so keeps it from ending before a scenario is through.
hold() {
    held=$(status "$1" "[.ranks[] | select(.node == $2)][0].pid")
    kill -STOP "$held"
}

release() { kill -CONT "$held" 2>/dev/null || true; }
