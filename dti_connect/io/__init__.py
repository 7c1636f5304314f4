"""Read and write files. Coordinate conventions other than world RAS+ mm exist only here."""
