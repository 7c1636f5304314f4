"""The command line.

Each command is a module whose `run` takes the parsed arguments and returns the exit status. The
parsers import nothing heavy, so that ``--help`` is quick.
"""
