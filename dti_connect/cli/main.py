"""The entry point: run a command line, and report an expected failure in one clear line."""

import io
import logging
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module

from ..errors import DataWarning, InputError, Terminated, warn
from ..parallel import limit_library_threads
from ..startup import rare_garbage_collection, skip_pydantic_plugins
from .terminal import LogPrinter, say


def _raise_terminated(*_: object) -> None:
    raise Terminated


def _print_warning(message: object, *_: object, **__: object) -> None:
    say(f"warning: {message}", once=True)


def _send_log_to_terminal() -> None:
    logger = logging.getLogger("dti_connect")
    logger.handlers = [LogPrinter()]
    logger.propagate = False
    logger.setLevel(logging.INFO)


def _run_command(arguments: Namespace) -> int:
    """Import the command's module and run it, printing each distinct warning once."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = _print_warning
        for message in arguments.repeat_warnings:
            warn(message)
        module_name = arguments.command.replace("-", "_")
        return int(import_module(f".{module_name}", __package__).run(arguments))


def _run_command_line(argv: Sequence[str], *, owns_process: bool) -> int:
    from .parser import parse  # it imports Pydantic, for which `main` prepares

    arguments = parse(argv)
    arguments.owns_process = owns_process
    if isinstance(sys.stdout, io.TextIOWrapper):  # the locale may be unable to print a label's name
        sys.stdout.reconfigure(errors="backslashreplace")
    limit_library_threads()
    # A scheduler ends a job with SIGTERM; unwinding removes partial files and stops workers.
    previous_handler = signal.signal(signal.SIGTERM, _raise_terminated)
    _send_log_to_terminal()
    try:
        return _run_command(arguments)
    except InputError as error:
        say(f"error: {error}")
        return 2
    except OSError as error:
        say(f"error: {error.filename or 'a file'}: {error.strerror or error}.")
        return 1
    except MemoryError:
        say("error: out of memory. Lower --nprocs, or use a smaller mask or fewer samples.")
        return 1
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous_handler)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status.

    The status is 0 on success, 1 if some work failed, 2 for bad input, and 130 if interrupted.
    Without `argv`, this runs the process's own command line, and tunes the process for it.
    """
    if argv is not None:
        return _run_command_line(argv, owns_process=False)
    skip_pydantic_plugins()
    with rare_garbage_collection():
        return _run_command_line(sys.argv[1:], owns_process=True)
