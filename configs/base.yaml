# What every job starts from. The defaults of the job's own keys are in the schema, fracjax/jobs/schema.py.
defaults:
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
  - _self_

hydra:
  output_subdir: null
  job:
    chdir: false
