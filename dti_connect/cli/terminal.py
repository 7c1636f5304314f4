"""Print messages, tables and progress bars. Only tables go to standard output."""

import logging
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

_said: set[str] = set()
"""Every message printed so far, so that a warning or an error is not repeated."""


def say(message: str, *, once: bool = False) -> None:
    """Print a message to standard error; with `once`, only if it has not been printed before."""
    if not (once and message in _said):
        print(message, file=sys.stderr, flush=True)
    _said.add(message)


class LogPrinter(logging.Handler):
    """Prints the package's log messages to standard error, and each distinct error only once."""

    def emit(self, record: logging.LogRecord) -> None:
        """Print one log record."""
        if record.levelno >= logging.ERROR:
            say(f"error: {record.getMessage()}", once=True)
        else:
            say(record.getMessage())


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[..., None]]:
    """Show a progress bar if standard error is a terminal, and yield the function that updates it.

    That function takes the work done, the total, and optionally a note on what is running. The bar
    appears at its first call, because it has a thread, and workers cannot be forked beside one.
    """
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
    from rich import progress
    from rich.console import Console
    from rich.table import Column

    columns = (
        progress.TextColumn(title, markup=False),
        progress.BarColumn(20),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn(
            "{task.description}", markup=False, table_column=Column(ratio=1, no_wrap=True)
        ),
    )
    bar = progress.Progress(*columns, console=Console(stderr=True), expand=True)
    task = bar.add_task("", total=None)

    def update(done: float, total: float, note: str = "") -> None:
        bar.update(task, completed=done, total=total, description=note)
        bar.start()  # this does nothing if the bar is showing already

    try:
        yield update
    finally:
        bar.stop()


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a table to standard output, with the first column aligned left and the rest right."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for first, *rest in cells:
        aligned = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        print("  ".join([first.ljust(widths[0]), *aligned]))


def print_rows(rows: Sequence[Mapping[str, object]], missing: str = "n/a") -> None:
    """Print mappings as a table, with their keys as its header and `missing` in place of None."""
    cells = [[missing if cell is None else cell for cell in row.values()] for row in rows]
    print_table(list(rows[0]), cells)
