# The standing store's scenario.

store() { as_user pagemesh "$@" --dir "$STORE" 2>>"$LOG"; }

# Asks jq about the status as one node's agent has it.
status_from() {
    as_user sh -c 'umask 077; awk "\$1 != \"agent\" || \$2 == $1" "$2/key" >one-agent' sh "$1" "$STORE"
    as_user pagemesh status --json --dir one-agent 2>>"$LOG" | jq -e "$2" >/dev/null
}

# The front runs no node. Its clients reach every host, also one that the others cannot.
standing_store() {
    local node whole='.redundant and (.store.blocks | length) == 2 and all(.nodes[]; .state == "running")'
    store up --hosts $HOSTS --groups a,b --node-timeout 2 --client-timeout 2 || fail "it has not come up"
    start pagemesh-sim histories "$STORE" "$DISK/stop"
    wait_for "the blocks" status_from 0 "$whole"
    for block in 0 1; do
        node=$(store status --json | jq ".store.blocks[$block].nodes[0]")
        filter "h$((node + 1))" input "iifname eth0 ip saddr != 10.77.0.254 drop"
        filter "h$((node + 1))" output "oifname eth0 ip daddr != 10.77.0.254 drop"
        wait_for "the others to go on" status_from $(((node + 1) % 4)) ".redundant and .nodes[$node].used_bytes == 0"
        heal
        wait_for "node $node to be back" status_from $(((node + 1) % 4)) "$whole"
    done
    pull_plug h4
    wait_for "the copies" status_from 0 '.redundant and .nodes[3].state == "away" and .nodes[3].used_bytes == 0'
    boot h4
    [ "$(store rejoin)" = 3 ] || fail "h4 has not rejoined"
    touch "$DISK/stop"
    finish
    [ $code = 0 ] || fail "the histories are wrong"

    head -c 1000000 /dev/urandom >"$HOME_FOLDER/data"
    store block put "$(store block alloc 1000000 --name data)" data
    store matmul --size 600 --output store:file >/dev/null || fail "the file was not made"
    store retire 1 || fail "h2 has not retired"
    grep -q "striped over 4 nodes; copying it to stripe it over 3" "$LOG" || fail "h2 has kept its stripes"
    local places=$(as_user pagemesh run --dir "$STORE" sh -c 'echo $(hostname) $PAGEMESH_GROUP' 2>>"$LOG" | sort | xargs)
    [ "$places" = "h1 a h3 b h4 b" ] || fail "the job has run on $places"
    store down || fail "it has not gone down"
    store up --hosts h4,h3,h1 && store block get data - | cmp - "$HOME_FOLDER/data" || fail "the block is not back"
    store matmul --input store:file --input store:file >/dev/null || fail "the file is not back"
    store down
    wait_for "its processes to end" is_idle
}
