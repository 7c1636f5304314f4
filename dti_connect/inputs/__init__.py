"""Find, choose and check the inputs of a run: BIDS files and other tools' derivatives."""
