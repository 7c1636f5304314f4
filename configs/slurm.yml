# One Slurm job for each heavy step, submitted as its inputs become ready. The command must stay
# alive until the end. It serves --engine pydra too.
plugin: SLURM
plugin_args:
  sbatch_args: ""  # such as "--partition=short --account=mine"
  max_jobs: 200
margin: 1.5  # times the estimated memory and time
