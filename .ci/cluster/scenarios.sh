# The scenarios. Those of trials.sh run only when they are named.

USUAL_SCENARIOS=(
    ssh_passes_everything_on start_up_names_its_obstacle ipv6_behind_a_firewall no_shared_folder
    only_the_launch_line_changes resume_on_other_hosts leftovers_on_local_disks ssh_loses_hosts
    mpirun_loses_the_first_host mpich_loses_a_process partition_3_1 partition_2_2 packet_loss
    standing_store
)

HOSTS=h1,h2,h3,h4
OPEN_MPI=(mpirun.openmpi --host $HOSTS --enable-recovery --mca plm_rsh_no_tree_spawn 1)
MPICH=(mpirun.mpich -hosts $HOSTS -disable-auto-cleanup)
IMPATIENT=(--node-timeout 3)
HAS_CHECKPOINT='.checkpoints.memory > 0'

ssh_passes_everything_on() {
    printf '# rack 1\r\n\r\nh2 slots=2\r\nh4:2  # new\r\n' >"$HOME_FOLDER/hostfile"
    local odd=$' -n \'$(x)\' "\xff\n*\\'
    local script='{ printf %s "$(hostname) $PWD $A $B $1"; cat; } >"out-$PAGEMESH_RANK"'
    echo input | as_user A='a b' pagemesh run --hostfile hostfile -x A --env "B=$odd" -- sh -c "$script" sh "$odd"
    cmp "$HOME_FOLDER/out-0" <(printf '%sinput\n' "h2 $HOME_FOLDER a b $odd $odd") || fail "rank 0 differs"
    cmp "$HOME_FOLDER/out-3" <(printf %s "h4 $HOME_FOLDER a b $odd $odd") || fail "rank 3 differs"

    start pagemesh run --hosts h1,h2 -- sh -c 'seq 200000; [ $PAGEMESH_RANK = 1 ]'
    expect_exit 1 "rank 0 exited with code 1"
    start pagemesh run --hosts h1,h2 --dir "$STORE" -- sh -c \
        'trap "echo cleaned up; exit" HUP; echo ready $PAGEMESH_RANK; while :; do sleep 0.1; done'
    wait_for "rank 0" has_said "ready 0"
    wait_for "rank 1" has_said "ready 1"
    kill -HUP "$(launcher)"
    expect_exit 129 "cleaned up"

    start pagemesh run --hosts h1,h2 --dir "$STORE" -- sh -c 'echo ready; sleep 1000'
    wait_for "the ranks" has_said ready
    kill -KILL "$(launcher)"
    expect_exit 137
}

start_up_names_its_obstacle() {
    start pagemesh run --hosts h1,10.77.0.99 -- true
    expect_exit 1 "cannot reach 10.77.0.99 through ssh"
    start pagemesh run --hosts h1 --remote-pagemesh /absent -- true
    expect_exit 1 "cannot run pagemesh on h1"
    filter h2 input "meta l4proto udp drop"
    start pagemesh run --hosts h1,h2 --start-timeout 3 -- true
    expect_exit 1 "node 1 on h2 cannot reach node 0 on h1"
    filter h3 output "ct state new drop"
    start pagemesh run --hosts h1,h3 --start-timeout 3 -- true
    # The launcher and the agent wait equally long, and either may speak first.
    expect_exit 1 "agent on h3"
    expect_words "--ports if there is a firewall"
}

ipv6_behind_a_firewall() {
    use_mgs 512
    for host in h1 h2 h3 h4; do
        filter $host input "iifname eth0 meta nfproto ipv4 ct state new tcp dport != 22 drop"
        filter $host input "iifname eth0 meta l4proto { tcp, udp } ct state new th dport != { 22, 5000-5001 } drop"
    done
    for transport in quic tcp; do
        start pagemesh "${mgs[@]}" --hosts $HOSTS --subnet fd77::/64 --ports 5000-5001 --transport $transport
        expect_exit 0
        expect_result
    done
}

no_shared_folder() {
    use_mgs 512
    start "${MPICH[@]}" pagemesh "${mgs[@]}" --rendezvous "$DISK" --start-timeout 2
    finish
    expect_words "use --coordinator and --key-file"
    as_user sh -c 'umask 077; awk "\$1 != \"agent\" || \$2 == $1" "$2/key" >one-agent' sh "$1" "$STORE"
    as_user pagemesh status --json --dir one-agent 2>>"$LOG" | jq -e "$2" >/dev/null
}
