"""BIDS: find and check the inputs of a run, and name and write its derivatives."""
