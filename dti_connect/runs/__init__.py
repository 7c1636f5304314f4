"""Run the participant or group level: find what is out of date, compute it, and record it."""
