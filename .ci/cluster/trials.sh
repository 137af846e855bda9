# Scenarios that take long or need more packages, and run only when they are named.

slow_network() {
    use_mgs 512
    for host in h1 h2 h3 h4; do delay $host 2.5; done
    wait_for "the wires" on_host h1 ping -c 1 h2 >/dev/null
    on_host h1 ping -qc 10 -i 0.2 h2 | tail -1
    for transport in tls quic tcp; do
        start pagemesh "${mgs[@]}" --hosts $HOSTS --transport $transport
        expect_exit 0
        expect_result
        cat "$LOG"
    done
}

many_nodes() {
    use_mgs 512
    for number in $(seq 5 32); do add_host "$number"; done
    start pagemesh "${mgs[@]}" --hosts "$(seq -s, -f h%g 32)" --node-timeout 10
    wait_until_running h2 "$HAS_CHECKPOINT"
    pull_plug h1
    expect_exit 0 "without node 0"
    expect_result
    cat "$LOG"
    boot h1
    rm -rf "${LAB:?}"/disks/*/*
    start mpirun.openmpi --host "$(seq -s, -f h%g 32)" pagemesh "${mgs[@]}"
    expect_exit 0
    expect_result
    cat "$LOG"
}

# With the seccomp profile that is shipped, and with the same one less its first rule.
container() {
    local bundle=$LAB/bundle profile=$here/../../examples/cluster/seccomp.json
    mkdir -p "$bundle/root"/{usr,proc,tmp,dev}
    chmod 1777 "$bundle/root/tmp"
    cp -P /lib /lib64 "$LAB/bin/pagemesh" "$bundle/root"
    run_with() {
        jq --argjson user $USER_ID "$1"' | {ociVersion: "1.0.2", root: {path: "root"},
            process: {args: ["/pagemesh", "mgs", "-n", "3", "--size", "200"], cwd: "/",
                      user: {uid: $user, gid: $user}, noNewPrivileges: true},
            mounts: [{destination: "/proc", type: "proc"}, {destination: "/tmp", type: "tmpfs"},
                     {destination: "/dev", type: "tmpfs"},
                     {destination: "/usr", source: "/usr", options: ["rbind", "ro"]}],
            linux: {seccomp: ., namespaces: [{type: "pid"}, {type: "mount"}, {type: "network"}]}}' \
            "$profile" >"$bundle/config.json"
        runc run --bundle "$bundle" "pagemesh-$RANDOM" >"$LOG" 2>&1 </dev/null
    }
    run_with . || fail "the profile does not let a job run"
    ! run_with 'del(.syscalls[0])' || fail "the profile is not in force"
    expect_words "seccomp"
}

start_slurm() {
    mkdir -p "$LAB/slurm" /run/munge
    head -c 128 /dev/urandom | install -m 600 /dev/stdin "$LAB/slurm/munge.key"
    munged --force --key-file "$LAB/slurm/munge.key" --log-file "$LAB/slurm/munge.log" \
        --seed-file "$LAB/slurm/seed" 2>/dev/null
    cat >"$LAB/slurm/slurm.conf" <<EOF
ClusterName=lab
SlurmctldHost=front
StateSaveLocation=$LAB/slurm
SlurmdSpoolDir=$LAB/slurm/spool
SlurmctldLogFile=$LAB/slurm/controller.log
SlurmdLogFile=$LAB/slurm/daemon.log
ProctrackType=proctrack/linuxproc
SlurmdParameters=config_overrides
AuthInfo=cred_expire=10
KillOnBadExit=1
NodeName=front CPUs=4
PartitionName=all Nodes=front Default=YES
EOF
    mount --bind "$LAB/slurm" /etc/slurm
    slurmctld
    slurmd
    wait_for "Slurm" sh -c 'sinfo -ho %T | grep -q idle'
}

slurm() {
    start_slurm
    use_mgs 2048
    local store=$LAB/disks/front/store
    install -d -o $USER_ID "$LAB/disks/front"
    mgs=("${mgs[@]/#$STORE/$store}")

    start srun -n 4 --no-kill --kill-on-bad-exit=0 --wait=0 pagemesh "${mgs[@]}"
    wait_until_running front "$HAS_CHECKPOINT"
    kill -KILL "$(status front '.nodes[0].agent_pid')"
    finish
    expect_words "without node 0"
    expect_result

    start sbatch --wait -n 4 -o inside.out --wrap \
        'mpirun.openmpi -n 3 --oversubscribe pagemesh mgs --size 99 && pagemesh mgs -n 2 --size 98'
    expect_exit 0
    grep -q '99 on 3 ranks' "$HOME_FOLDER/inside.out" && grep -q '98 on 2 ranks' "$HOME_FOLDER/inside.out" ||
        fail "$(cat "$HOME_FOLDER/inside.out")"

    install -o $USER_ID "$here/../../examples/cluster/job.sbatch" "$HOME_FOLDER"
    local id
    id=$(as_user sbatch --parsable -N 1 --ntasks-per-node 4 -o "$HOME_FOLDER/batch.out" job.sbatch \
        pagemesh rank -- mgs --size 2048 --checkpoint-every 64 --output Q.npy)
    ln -sfn "$HOME_FOLDER/store-$id" "$LAB/disks/front/store.new"
    rm -rf "$store" && mv "$store.new" "$store"
    LOG=$HOME_FOLDER/batch.out job=$$
    wait_until_running front "$HAS_CHECKPOINT"
    # What --signal does before the time limit.
    scancel --signal=TERM "$id.0"
    wait_for "the batch job to end" sh -c "scontrol show job $id | grep -qE 'JobState=(COMPLETED|FAILED)'"
    expect_words "resuming from permanent checkpoint"
    expect_result
    LOG=$LAB/log
}
