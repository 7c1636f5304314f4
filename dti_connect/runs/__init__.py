"""Taking a cohort to its results: what is current, locks, failures and records."""
