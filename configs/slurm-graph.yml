# All the Slurm jobs at once, tied by dependencies. They go on if the command is stopped.
plugin: SLURMGraph
plugin_args:
  sbatch_args: ""  # such as "--partition=short --account=mine"
margin: 1.5  # times the estimated memory and time
