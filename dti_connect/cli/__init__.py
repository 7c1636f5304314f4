"""The command line. Parsers import nothing heavy; each command imports what it needs."""
