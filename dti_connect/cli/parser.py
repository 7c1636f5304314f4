"""Parse a command line."""

import argparse
from collections.abc import Sequence

from .app_flags import add_app_arguments
from .step_flags import COMMANDS


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parse a command line. ``command`` names the module to run."""
    if argv and argv[0] in COMMANDS:
        add_arguments, description = COMMANDS[argv[0]]
        parser = argparse.ArgumentParser(
            f"dti-connect {argv[0]}", description=description, allow_abbrev=False
        )
        add_arguments(parser)
        parser.set_defaults(command=argv[0])
        return parser.parse_args(argv[1:])
    listing = "\n".join(f"  {name:<10}{text}" for name, (_, text) in COMMANDS.items())
    parser = argparse.ArgumentParser(
        "dti-connect",
        usage="%(prog)s BIDS_DIR OUT_DIR participant|group [options]\n       %(prog)s COMMAND ...",
        description="Divide the thalamus by its connections to cortex, from diffusion MRI.",
        epilog=f"commands, each with its own --help:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add_app_arguments(parser)
    parser.set_defaults(command="app")
    return parser.parse_args(argv)
