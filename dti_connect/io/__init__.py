"""Readers and writers. Conventions other than world RAS+ mm exist only here."""
