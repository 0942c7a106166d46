# @package _global_
# A Slurm array with one GPU for each shard. A task that nears its time limit is requeued, and resumes.
defaults:
  - override /hydra/launcher: submitit_slurm

device: gpu
hydra:
  launcher:
    gpus_per_node: 1
    cpus_per_task: 4
    mem_gb: 16
    timeout_min: 120
    max_num_timeout: 100
    setup:
      - test -z "$SLURM_CPUS_PER_TASK" || export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK  # Slurm 22.05 does not pass it on
