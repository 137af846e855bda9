# The scenarios. Those of trials.sh run only when they are named.

USUAL_SCENARIOS=(
    ssh_passes_everything_on start_up_names_its_obstacle ipv6_behind_a_firewall no_shared_folder
    only_the_launch_line_changes resume_on_other_hosts input_on_local_disks leftovers_on_local_disks
    ssh_loses_hosts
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
    start pagemesh run --hosts h1,h2 --start-timeout 3 --transport quic -- true
    expect_exit 1 "node 1 on h2 cannot reach node 0 on h1"
    start pagemesh run --hosts h1,h2 --transport tls -- true
    expect_exit 0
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
    for transport in tls quic tcp; do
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
    as_user sh -c 'umask 077; head -c 32 /dev/urandom >key'
    start "${MPICH[@]}" pagemesh "${mgs[@]}" --coordinator h1:4000 --key-file key --interface eth0
    expect_exit 0
    expect_result
}

only_the_launch_line_changes() {
    local matmul=(pagemesh matmul --size 300 --output)
    expected=$HOME_FOLDER/C.npy
    as_user "${matmul[@]}" C.npy -n 4 >/dev/null
    start "${matmul[@]}" Q.npy --hosts $HOSTS
    expect_exit 0
    expect_result
    start mpirun.openmpi --host $HOSTS -n 4 --map-by node --bind-to none "${matmul[@]}" Q.npy
    expect_exit 0
    expect_result
}

resume_on_other_hosts() {
    use_mgs 1536
    start pagemesh "${mgs[@]}" --hosts $HOSTS
    wait_until_running h1 "$HAS_CHECKPOINT"
    kill -TERM "$(launcher)"
    expect_exit 143 "--resume"
    # Fewer hosts, in another order, under another launcher, and node 0's disk is not among them.
    start mpirun.openmpi --host h4,h2,h3 pagemesh "${mgs[@]}" --resume
    expect_exit 0 "resuming from permanent checkpoint"
    expect_result
}

# The launcher cannot see this input, so the hosts must notice that it has changed.
input_on_local_disks() {
    use_mgs 1536
    local host job_line=(pagemesh mgs --input "$DISK/A.npy" --dir "$STORE" --checkpoint-every 16 --hosts h1,h2)
    for host in h1 h2; do as_user ssh $host cp "$expected" "$DISK/A.npy"; done
    start "${job_line[@]}"
    wait_until_running h1 "$HAS_CHECKPOINT"
    kill -TERM "$(launcher)"
    expect_exit 143 "--resume"
    for host in h1 h2; do as_user ssh $host touch -d yesterday "$DISK/A.npy"; done
    start "${job_line[@]}" --resume
    expect_exit 1 "--allow-changed-program"
}

leftovers_on_local_disks() {
    on() { start pagemesh mgs --dir "$STORE" --hosts "$@"; }
    on h3,h4 --size 8
    expect_exit 0
    on h1,h2 --size 9 --output store:q
    expect_exit 0
    on h3,h1,h2 --input store:q
    expect_exit 0 "9 × 9"
    # Node 1 moves from h2 to h4. Without h4, h2's old folder cannot stand in for two.
    on h1,h4,h3 --size 10 --output store:q
    expect_exit 0
    on h1,h2 --input store:q
    expect_exit 1 "missing or out of date"
    on h2,h4,h3,h1 --input store:q
    expect_exit 0 "10 × 10"
    rm -rf "${LAB:?}/disks/h4/"*
    on h4 --size 11 --output store:q
    expect_exit 0
    on $HOSTS --input store:q
    expect_exit 1 "belong to different stores"
}

ssh_loses_hosts() {
    use_mgs 1536
    start pagemesh "${mgs[@]}" --hosts $HOSTS "${IMPATIENT[@]}"
    wait_until_running h2 "$HAS_CHECKPOINT"
    pull_plug h1
    wait_until_running h2 '.nodes[0].state == "lost" and .redundant'
    pull_plug h3
    wait_until_running h2 '.nodes[2].state == "lost" and .redundant'
    hold h2 1
    boot h1
    as_user ssh h2 pagemesh rejoin --dir "$STORE" 2>/dev/null
    wait_until_running h1 true
    release
    expect_exit 0 "node 0 rejoined"
    expect_result
    boot h3
}

mpirun_loses_the_first_host() {
    use_mgs 1536
    start "${OPEN_MPI[@]}" pagemesh "${mgs[@]}" "${IMPATIENT[@]}"
    wait_until_running h2 "$HAS_CHECKPOINT"
    pull_plug h1
    wait_for "the job to finish" status_is h2 '.state == "finished"'
    wait_for "its processes to end" is_idle
    expect_words "without node 0"
    expect_result
    # mpirun waits for the lost host for ever.
    kill -KILL "$(launcher)"
    finish
    boot h1
}

mpich_loses_a_process() {
    use_mgs 1536
    start "${MPICH[@]}" pagemesh "${mgs[@]}" --transport tcp
    wait_until_running h1 "$HAS_CHECKPOINT"
    kill -KILL "$(status h1 '.nodes[2].agent_pid')"
    finish
    expect_words "without node 2"
    expect_result
}

commits() { ls "$LAB/disks/$1/store"/node-*/*.committed; }

# The host that is cut off is the leader's, and rank 0's.
partition_3_1() {
    use_mgs 1536
    start "${OPEN_MPI[@]}" pagemesh "${mgs[@]}" --transport quic "${IMPATIENT[@]}"
    wait_until_running h1 "$HAS_CHECKPOINT"
    local rank before
    rank=$(status h1 '.ranks[0].pid')
    partition 1
    wait_until_running h2 '.nodes[0].state == "lost"'
    hold h2 1
    before=$(commits h1)
    wait_for "the minority to stop" is_gone "$rank"
    [ "$(commits h1)" = "$before" ] || fail "the minority has committed"
    heal
    wait_until_running h1 '.rollbacks > 0'
    release
    expect_exit 0 "node 0 rejoined"
    expect_result
}

# Under mpirun neither side has a majority. Under ssh one has, with the launcher, but not the pages.
partition_2_2() {
    use_mgs 1536
    partition_2_2_under "${OPEN_MPI[@]}" pagemesh "${mgs[@]}" --transport tcp
    rm -rf "${LAB:?}"/disks/*/*
    partition_2_2_under pagemesh "${mgs[@]}" --hosts $HOSTS
}

partition_2_2_under() {
    start "$@" "${IMPATIENT[@]}"
    wait_until_running h1 "$HAS_CHECKPOINT"
    local ranks
    ranks=$(status h1 '.ranks[].pid')
    partition 3 4
    for rank in $ranks; do wait_for "both sides to stop" is_gone "$rank"; done
    heal
    expect_exit 0 "went back to"
    [ "$(status h3 '.rollbacks')" = 1 ] || fail "it took more than one rollback"
    expect_result
}

packet_loss() {
    use_mgs 256
    for host in h1 h2 h3 h4; do
        # Else one verdict would drop a whole train of packets.
        ip -n $host link set eth0 gso_max_segs 1
        filter $host prerouting "iifname eth0 numgen random mod 100 < 2 drop"
    done
    for transport in tls quic tcp; do
        start pagemesh "${mgs[@]}" --hosts $HOSTS --transport $transport
        expect_exit 0
        expect_result
        [ "$(status h1 '.rollbacks')" = 0 ] || fail "it was rolled back"
    done
    for host in h1 h2 h3 h4; do ip -n $host link set eth0 gso_max_segs 65535; done
}
