"""Ways of running a workflow."""
