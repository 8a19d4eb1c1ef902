#!/bin/bash
# One node, for as many time slots as the archive takes:
#   sbatch slurm.sh SOURCE OUT
#SBATCH --job-name=vigpipe
#SBATCH --cpus-per-task=32
#SBATCH --mem=16G
#SBATCH --time=4:00:00
#SBATCH --signal=TERM@60
#SBATCH --requeue
#SBATCH --open-mode=append

srun --cpus-per-task="$SLURM_CPUS_PER_TASK" vigpipe run "$@"
status=$?
# SIGTERM came a minute before the time limit. The next slot goes on from where this one stopped.
if ((status == 143)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
