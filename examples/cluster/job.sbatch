#!/bin/bash
# Runs a job that outlasts its time limit and its hosts:  sbatch job.sbatch PROGRAM [ARGS]
#
# Two minutes before the limit, the job takes a permanent checkpoint and is queued again. Allow as
# long as your program needs to reach a safe point and write its memory.
#
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --time=04:00:00
#SBATCH --signal=TERM@120
#SBATCH --requeue
#SBATCH --no-kill
#SBATCH --open-mode=append

# The next allocation may have other hosts, so the store must be on a shared file system.
store=$PWD/store-$SLURM_JOB_ID
report=$store.json
rm -f "$report"

# When the job is preempted, this shell gets SIGTERM as well.
trap : TERM
srun --no-kill --kill-on-bad-exit=0 --wait=0 \
    pagemesh run --dir "$store" --resume --permanent-interval 900 --report "$report" -- "$@"

# srun's own code is that of the worst task, even if the job has survived it.
code=$(sed -n 's/.*"exit_code": \([0-9]*\).*/\1/p' "$report")
[ "$code" != 143 ] || scontrol requeue "$SLURM_JOB_ID"
exit "${code:-1}"
