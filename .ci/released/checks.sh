# The checks, each in an empty folder of its own. What today's build must give is always what the
# release gives for the same commands.

CHECKS=(
    examples_give_the_same_results clients_work_with_the_standing_store flags_remain json_fields_remain
    functions_remain a_store_opens a_checkpoint_of_mgs_resumes a_checkpoint_of_a_program_resumes a_save_opens
)

# Only a hang takes this long.
PATIENCE=${PATIENCE:-600}

fail() {
    echo "FAILED: $commit $check: $*" >&2
    exit 1
}

# Chooses the installations that give the command, the programs, and the libraries that those load.
use() {
    COMMAND=$1/bin/pagemesh PROGRAMS=$2/bin
    export LD_LIBRARY_PATH=$3/lib PYTHONPATH=$3/python
}

use_released() { use "$RELEASED" "$RELEASED" "$RELEASED"; }

use_today() { use "$TODAY" "$REBUILT" "$TODAY"; }

pagemesh() { timeout "$PATIENCE" "$COMMAND" "$@"; }

expect_same() { [ -s "$1" ] && diff "$1" "$2" >&2 || fail "$2 differs from $1, or both are empty"; }

stop_workers() {
    [ ${#workers[@]} = 0 ] || { kill "${workers[@]}" && wait "${workers[@]}"; } 2>/dev/null || true
    workers=()
}

# The function prints the same with the release alone as with each mix under today's command.
expect_same_output_in_each_mix() {
    use_released
    $1 >released.txt
    use "$TODAY" "$RELEASED" "$RELEASED"
    $1 >as-built-then.txt
    expect_same released.txt as-built-then.txt
    use "$TODAY" "$RELEASED" "$TODAY"
    $1 >with-todays-shared-library.txt
    expect_same released.txt with-todays-shared-library.txt
    use_today
    $1 >rebuilt.txt
    expect_same released.txt rebuilt.txt
}

# Each line that the function prints with the release, it also prints today.
expect_nothing_removed() {
    use_released
    $1 | sort -u >released.txt
    use_today
    $1 | sort -u >today.txt
    [ -s released.txt ] || fail "nothing was found in the release"
    comm -23 released.txt today.txt >removed.txt
    [ ! -s removed.txt ] || fail "these are gone: $(cat removed.txt)"
}

print_stored_file() {
    pagemesh fs export --dir "$1" "$2" exported
    sha256sum exported
}

run_examples() {
    pagemesh run -n 3 -- "$PROGRAMS/hello" | sort
    pagemesh run -n 2 --ranks 3 -- "$PROGRAMS/jacobi" 300 40 | jq -e .heat
    pagemesh run -n 3 -- "$PROGRAMS/squares" | sort
    for program in heat heat-static; do
        pagemesh run -n 3 --dir store --memory 1MiB -- "$PROGRAMS/$program" 400 20
        print_stored_file store temperatures
    done
    pagemesh run -n 3 --dir store -- "$PYTHON" "$SOURCE/examples/python/heat.py" 300 40
    print_stored_file store temperatures.npy
    rm -r store
    # This program expects a file of 100,000 sevens, and crashes once.
    head -c 100000 /dev/zero | tr '\0' '\7' >sevens
    pagemesh fs import sevens input --dir store -n 2
    pagemesh run --ranks 3 --dir store --report report.json -- "$PROGRAMS/calls" 2>log || fail "$(cat log)"
    jq -e .rollbacks report.json
    print_stored_file store output
    rm -r store
}

examples_give_the_same_results() { expect_same_output_in_each_mix run_examples; }

run_clients() {
    pagemesh up --dir standing -n 5 >&2
    pagemesh run --dir standing -- "$PROGRAMS/pipeline_fill"
    pagemesh run --dir standing --ranks 3 -- "$PROGRAMS/pipeline_sweep"
    pagemesh run --dir standing --ranks 5 -- "$PROGRAMS/pipeline_sum"
    for _ in 1 2; do
        "$PROGRAMS/primes" standing work &
        workers+=($!)
    done
    timeout "$PATIENCE" "$PROGRAMS/primes" standing count 100000
    stop_workers
    timeout "$PATIENCE" "$PYTHON" "$here/client.py" standing
    pagemesh down --dir standing --without-saving >&2
    rm -r standing
}

clients_work_with_the_standing_store() { expect_same_output_in_each_mix run_clients; }

# Prints each subcommand, flag and named value below the given subcommand, from the help.
list_flags() {
    local help subcommand
    help=$(pagemesh "$@" -h)
    echo "pagemesh $*"
    {
        sed -nE 's/^ +(-[a-zA-Z]), .*/\1/p' <<<"$help"
        sed -nE 's/^ +(-[a-zA-Z], )?(--?[a-zA-Z0-9-]+).*/\2/p' <<<"$help"
        sed -nE 's/.*\[possible values: ([^]]*)\].*/\1/p' <<<"$help" | tr -d ' ' | tr , '\n'
    } | sed "s/^/pagemesh $*: /"
    for subcommand in $(sed -nE '/^Commands:/,/^$/ s/^  ([a-z-]+).*/\1/p' <<<"$help"); do
        [ "$subcommand" = help ] || list_flags "$@" "$subcommand"
    done
}

flags_remain() { expect_nothing_removed list_flags; }

# Prints the path and the type of each value in the JSON on standard input, after a title.
fields_of() {
    jq -er --arg title "$1" 'paths as $path | getpath($path) | select(. != null)
        | "\($title): \($path | map(if type == "number" then "[]" else . end) | join(".")) is \(type)"'
}

list_json_fields() {
    pagemesh mgs -n 2 --size 64 --json | fields_of mgs
    pagemesh matmul -n 2 --size 64 --json | fields_of matmul
    pagemesh run -n 3 --dir store --report report.json -- "$PROGRAMS/heat" 300 200 >&2
    fields_of report <report.json
    pagemesh status --dir store --json | fields_of status
    pagemesh fs ls --dir store --json | fields_of "fs ls"
    pagemesh run --report report.json -- false 2>/dev/null || fields_of "failed report" <report.json
    pagemesh drill node -n 3 --seed 4 --report report.json >&2
    # Whether a page bounces in a drill depends on timing. The report above has those fields.
    jq 'del(.. | .bounced?)' report.json | fields_of drill

    pagemesh up --dir standing -n 3 >&2
    pagemesh block alloc 8 --name x --dir standing >&2
    pagemesh tuple insert '["task", 7]' --dir standing
    pagemesh block ls --dir standing --json | fields_of "block ls"
    pagemesh tuple ls --dir standing --json | fields_of "tuple ls"
    pagemesh tuple take '["task", 7]' --lease 60 --dir standing | fields_of "tuple take"
    pagemesh status --dir standing --json | fields_of "standing status"
    pagemesh down --dir standing --without-saving >&2
    rm -r store standing
}

json_fields_remain() { expect_nothing_removed list_json_fields; }

list_functions() {
    nm -D --defined-only --format=just-symbols "$LD_LIBRARY_PATH/libpagemesh_c.so" | grep ^pm_
    "$PYTHON" -c 'import pagemesh
for name in pagemesh.__all__:
    print(name, *(f"{name}.{member}" for member in dir(getattr(pagemesh, name)) if member[0] != "_"), sep="\n")'
}

functions_remain() { expect_nothing_removed list_functions; }

a_store_opens() {
    use_released
    seq 500000 >numbers
    pagemesh fs import numbers numbers --dir store -n 3
    pagemesh mgs --dir store --size 200 --output store:q >&2
    pagemesh fs export q q.npy --dir store
    cp -r store copy
    pagemesh mgs --dir copy --input store:q --output expected.npy >&2

    use_today
    pagemesh fs check --dir store >&2
    pagemesh mgs --dir store --input store:q --output result.npy >&2
    expect_same expected.npy result.npy
    # The mirrors that the release wrote must do too.
    rm -r copy/node-1
    for store in store copy; do
        pagemesh fs export numbers exported --dir $store
        expect_same numbers exported
        pagemesh fs export q exported --dir $store
        expect_same q.npy exported
    done
}

expect_resumed() { jq -e .resumed report.json >/dev/null || fail "the job has started afresh"; }

a_checkpoint_of_mgs_resumes() {
    local job=(mgs -n 3 --size 300 --permanent-every 200 --output result.npy)
    use_released
    pagemesh "${job[@]}" >&2
    mv result.npy expected.npy
    # The job fails when it prints its result, and so leaves the checkpoint of step 200.
    if pagemesh "${job[@]}" --dir store >/dev/full 2>log; then fail "the job has not failed"; fi
    rm -f result.npy

    use_today
    pagemesh "${job[@]}" --dir store --resume --report report.json >&2
    expect_resumed
    expect_same expected.npy result.npy
}

a_checkpoint_of_a_program_resumes() {
    use_released
    # Without the file `finish`, rank 0 fails after the last sweep, and so leaves a checkpoint.
    local program=(sh -c '"$@" && [ -e finish -o $PAGEMESH_RANK != 0 ]' sh "$PROGRAMS/heat-static" 400 1000)
    if pagemesh run -n 3 --dir store --permanent-interval 0.1 -- "${program[@]}" >log 2>&1; then
        fail "the job has not failed"
    fi
    touch finish
    pagemesh run -n 3 --dir undisturbed -- "${program[@]}" >expected.txt
    print_stored_file undisturbed temperatures >>expected.txt

    use "$TODAY" "$RELEASED" "$RELEASED"
    pagemesh run -n 3 --dir store --resume --report report.json -- "${program[@]}" >result.txt
    expect_resumed
    print_stored_file store temperatures >>result.txt
    expect_same expected.txt result.txt
}

print_standing_store() {
    pagemesh block ls --dir standing --json | jq -c '.blocks | sort_by(.name)[] | [.id, .name, .bytes, .copies, .protocol]'
    for name in write-all majority; do
        pagemesh block get $name exported --dir standing
        expect_same numbers exported
    done
    pagemesh tuple read '["task", 7, 0.5]' --timeout 60 --dir standing
}

a_save_opens() {
    use_released
    seq 500000 >numbers
    pagemesh up --dir standing -n 3 >&2
    for name in write-all majority; do
        pagemesh block alloc "$(stat -c %s numbers)" --name $name --protocol $name --dir standing >&2
        pagemesh block put $name numbers --dir standing
    done
    pagemesh tuple insert '["task", 7, 0.5]' --dir standing
    print_standing_store >expected.txt
    pagemesh down --dir standing >&2

    use_today
    # The second round opens the save that today's command has made of the release's.
    for _ in 1 2; do
        pagemesh up --dir standing -n 3 >&2
        print_standing_store >result.txt
        pagemesh down --dir standing >&2
        expect_same expected.txt result.txt
    done
}
