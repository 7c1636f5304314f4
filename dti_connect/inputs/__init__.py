"""What a run reads: finding, choosing and checking BIDS files and other tools' results."""
