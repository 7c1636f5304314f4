"""Execution engines, which run a workflow with Nipype or Pydra, locally or on a cluster."""
