#!/bin/bash
# A solve that goes back into the queue whenever its time runs out, until it is finished:
#
#     sbatch scripts/slurm_solve.sbatch configs/game8d.toml --set grid.shape=17 --store /scratch/game8d.zarr
#
# The arguments are those of `bigdp solve`, which takes its memory and threads from the allocation.
# Set BIGDP to the command's path if it is not on PATH.

#SBATCH --job-name=bigdp
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=64G
#SBATCH --time=12:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

set -u
for argument in "$@"; do
    if [[ $argument == --o* ]]; then
        echo "--overwrite would discard a finished result if the job ran again; remove the old store first." >&2
        exit 2
    fi
done

# In a job array, one task's SLURM_JOB_ID is also that of the whole array.
job=$SLURM_JOB_ID
if [[ -n ${SLURM_ARRAY_TASK_ID:-} ]]; then
    job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
fi

# The solve saves its work before this time. Older versions of SLURM do not set it.
if [[ -z ${SLURM_JOB_END_TIME:-} ]]; then
    SLURM_JOB_END_TIME=$(SLURM_TIME_FORMAT=%s squeue --noheader --jobs="$job" --format=%e 2>/dev/null)
    export SLURM_JOB_END_TIME
fi

# A run that saved nothing then fails, since the next would do no better.
export BIGDP_REQUIRE_PROGRESS=1

solver='' cancelled=no
trap 'kill -USR1 $solver 2>/dev/null' USR1
# SIGTERM is scancel, which must stay cancelled, or pre-emption, after which SLURM requeues the job itself.
trap 'cancelled=yes; kill -TERM $solver 2>/dev/null' TERM

# In the background, since bash runs a trap only between commands.
"${BIGDP:-bigdp}" solve "$@" &
solver=$!
while kill -0 $solver 2>/dev/null; do
    wait $solver
done
wait $solver
status=$?

if [[ $status == 75 && $cancelled == no ]]; then
    echo "Stopped early; requeueing job $job." >&2
    scontrol requeue "$job" || exit 1
fi
exit $status
