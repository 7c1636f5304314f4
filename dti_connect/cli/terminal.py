"""Messages and progress. Bars show on a terminal, and a log gets none."""

import logging
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

_said: set[str] = set()


def say(message: str, *, once: bool = False) -> None:
    if not (once and message in _said):
        print(message, file=sys.stderr, flush=True)
    _said.add(message)


class Printer(logging.Handler):
    """Says what a run logs."""

    def emit(self, record: logging.LogRecord) -> None:
        is_error = record.levelno >= logging.ERROR
        say(f"error: {record.getMessage()}" if is_error else record.getMessage(), once=is_error)


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[..., None]]:
    """Yield a function of the work done, the total, and optionally a note on what is running."""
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
    with progress.Progress(*columns, console=Console(stderr=True), expand=True) as bar:
        task = bar.add_task("", total=None)
        yield lambda done, total, note="": bar.update(
            task, completed=done, total=total, description=note
        )


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print to standard output, with the first column to the left and the rest to the right."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for first, *rest in cells:
        aligned = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        print("  ".join([first.ljust(widths[0]), *aligned]))


def print_rows(rows: Sequence[Mapping[str, object]], missing: str = "n/a") -> None:
    cells = [[missing if cell is None else cell for cell in row.values()] for row in rows]
    print_table(list(rows[0]), cells)
