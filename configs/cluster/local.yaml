# @package _global_
# One process on this machine for each shard, all at once.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  launcher:
    cpus_per_task: 1
    timeout_min: 100000
