#!/usr/bin/env bash
# Trains one run in one Slurm job: the master beside this script, and a worker for each task.
#
#     sbatch [SBATCH FLAGS] train.sbatch CONFIG RUN_DIR [WORKER FLAGS]
#
# Before its time limit, or when it is preempted, the job writes a checkpoint and is requeued. It then resumes
# from RUN_DIR, which every node must see. docs/guides/slurm.md has the rest.
#
#SBATCH --job-name=gradcode
#SBATCH --ntasks=4
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append
set -euo pipefail

# Seconds for which the master may outlive its last worker. It may be ending already, with an error to tell.
PATIENCE=10

warned=false ended=false
trap 'warned=true' USR1
trap 'ended=true' TERM  # Slurm ends the job: it signals the master too, and itself decides about a requeue

say() { echo "$(date +%T) train.sbatch: $*" >&2; }
alive() { kill -0 "$1" 2>/dev/null; }
preempted() { [[ $(scontrol show job "$SLURM_JOB_ID") == *PreemptTime=[0-9]* ]]; }
checkpoints() { echo "$run_dir"/checkpoints/round-*; }

if (($# < 2)) || [[ -z ${SLURM_JOB_ID:-} || $1 == -* || $2 == -* ]]; then
    say "usage: sbatch [SBATCH FLAGS] train.sbatch CONFIG RUN_DIR [WORKER FLAGS]"
    exit 2
fi
if ! command -v gc-master >/dev/null; then
    say "gc-master is not on the PATH. Activate gradcode's environment before sbatch."
    exit 2
fi
config=$1 run_dir=$(realpath --canonicalize-missing "$2")
shift 2
checkpoints_at_start=$(checkpoints)

# The master keeps its keys in the run folder. The token is new at each start, and is in no file.
unset GRADCODE_JOIN GRADCODE_NAME GRADCODE_TOKEN_FILE "${!GRADCODE_TLS_@}"
GRADCODE_TOKEN=$(head --bytes=32 /dev/urandom | base64)
export GRADCODE_TOKEN
host=$(scontrol show node "$SLURMD_NODENAME" | sed -n 's/.*NodeAddr=\([^ ]*\).*/\1/p')

log=$(mktemp)  # which tells the port
trap 'rm -f "$log"' EXIT
gc-master serve "$config" --run-dir "$run_dir" --public-name "$host" --listen 0.0.0.0:0 \
    2> >(trap '' TERM; exec tee "$log" >&2) &
master=$!

start_workers() {
    local cpus=${SLURM_CPUS_PER_TASK:-1}
    # With --stay, a worker does not end with the run. So if srun ends, the workers have been lost.
    srun --export=ALL --cpus-per-task="$cpus" --kill-on-bad-exit=0 --wait=0 --no-kill --label \
        gc-worker --master "$host:$port" --tls-ca "$run_dir/access/ca.pem" --threads "$cpus" --stay "$@" &
    workers=$!
}

workers='' lost_at=''
while alive "$master" && ! $warned && ! $ended; do
    if [[ -z $workers ]]; then
        port=$(sed -n 's/^[0-9:]* listening on .*:\([0-9]*\)$/\1/p' "$log")
        [[ -z $port ]] || start_workers "$@"
    elif [[ -z $lost_at ]] && ! alive "$workers"; then
        lost_at=$SECONDS
        if preempted; then warned=true; fi  # a grace time begins with SIGTERM for the workers alone
    elif [[ -n $lost_at ]] && ((SECONDS - lost_at >= PATIENCE)); then
        say "no worker is left"
        break
    fi
    sleep 0.2 || true
done

$ended || kill -TERM "$master" 2>/dev/null || true  # it writes a checkpoint
while alive "$master"; do sleep 0.2 || true; done
code=0
wait "$master" || code=$?
if [[ -n $workers ]] && alive "$workers"; then
    scancel --signal=TERM "$SLURM_JOB_ID" || true  # reaches the workers, and not this script
    for _ in {1..25}; do
        if alive "$workers"; then sleep 0.2 || true; fi
    done
fi

if ((code != 0)) && $warned && ! $ended; then
    if [[ $(checkpoints) != "$checkpoints_at_start" ]] || preempted; then
        say "requeueing job $SLURM_JOB_ID"
        scontrol requeue "$SLURM_JOB_ID"
    else
        say "this start wrote no new checkpoint, so the job is not requeued. Give it more --time."
    fi
fi
exit "$code"
