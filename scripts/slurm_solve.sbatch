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
        echo "--overwrite would discard the work at every requeue; remove the old store first." >&2
        exit 2
    fi
done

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
    echo "Stopped early; requeueing job $SLURM_JOB_ID." >&2
    scontrol requeue "$SLURM_JOB_ID" || exit 1
fi
exit $status
