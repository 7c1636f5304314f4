# PBS Pro or OpenPBS. Not yet tried on a real one.
plugin: PBS
plugin_args:
  qsub_args: ""  # such as "-q short"
  max_jobs: 200
# For Torque: "-l nodes=1:ppn={threads},mem={mem_mb}mb,walltime={time}"
request: "-l select=1:ncpus={threads}:mem={mem_mb}mb -l walltime={time}"
margin: 1.5  # times the estimated memory and time
