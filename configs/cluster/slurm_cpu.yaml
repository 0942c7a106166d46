# @package _global_
# A Slurm array with one task for each shard. A task that nears its time limit is requeued, and resumes.
defaults:
  - override /hydra/launcher: submitit_slurm

device: cpu
hydra:
  launcher:
    cpus_per_task: 8
    mem_gb: 8
    timeout_min: 120
    max_num_timeout: 100
    setup:
      - export JAX_PLATFORMS=cpu
      - test -z "$SLURM_CPUS_PER_TASK" || export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK  # Slurm 22.05 does not pass it on
