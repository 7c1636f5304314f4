"""Shorten the start and the end of the processes that belong to dti-connect alone.

Importing the scientific libraries makes several hundred thousand objects that last as long as the
process. Python's garbage collector would search them again and again, and once more on exit.
"""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager

_OBJECTS_BETWEEN_COLLECTIONS = 200_000
_USUAL_THRESHOLDS = gc.get_threshold()


@contextmanager
def rare_garbage_collection() -> Iterator[None]:
    """Seldom look for reference cycles in this block, and never among the objects that outlive it.

    Objects that are in no cycle are still freed at once.
    """
    thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(*thresholds)


def resume_garbage_collection() -> None:
    """Look for cycles as often as usual, in a process forked within `rare_garbage_collection`."""
    gc.set_threshold(*_USUAL_THRESHOLDS)


def skip_pydantic_plugins() -> None:
    """Keep Pydantic from searching every installed package for plugins, of which none is used."""
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
