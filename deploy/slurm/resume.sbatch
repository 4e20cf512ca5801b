#!/bin/bash
# Runs driver.py, from the current folder, with this script's arguments. Shortly before the time limit the
# job puts itself back in the queue, and its next turn resumes from the checkpoint.
#SBATCH --job-name=dtwowin
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
most_restarts=20

if [[ " $* " != *" --checkpoint"[\ =]* ]]; then
    echo "add --checkpoint FOLDER, or every turn would start from the beginning" >&2
    exit 2
fi

requeue() {
    kill "$driver"
    wait "$driver" && exit 0  # it had just finished
    if (( ${SLURM_RESTART_COUNT:-0} >= most_restarts )); then
        echo "Not finished after $most_restarts restarts; submit the same command to go on" >&2
        exit 1
    fi
    echo "The time limit is near; going back in the queue"
    scontrol requeue "$SLURM_JOB_ID"
    exit
}

# The workers start later than this job, so with the same limit they outlast it.
limit=$(squeue --noheader --jobs "$SLURM_JOB_ID" --format %l) || exit
# In the background, because bash handles no signal while it waits for a foreground command.
python driver.py --walltime "$limit" "$@" &
driver=$!
trap requeue USR1
wait "$driver"
