"""File locks that work across the nodes of a cluster, and that expire if their holder dies.

Some file systems have no ``flock``, and some have it only within a node. So each lock also has a
lease: a folder that is renamed into place with one file inside, named for the holding process. The
holder touches that file while it lives. Since no name is used twice, removing a dead holder's file
cannot harm a live one.
"""

import errno
import fcntl
import hashlib
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from pathlib import Path

_TOUCH_SECONDS = 10
_EXPIRY_SECONDS = 90
_LONGEST_PAUSE_SECONDS = 2


@cache
def _machine_id() -> str:
    """Return an identifier shared by exactly those processes that see each other's process ids.

    The host name is not enough, since containers on one host may not see each other's.
    """
    names = [os.uname().nodename]
    with suppress(OSError):
        names += [Path("/proc/sys/kernel/random/boot_id").read_text()]
        names += [str(Path("/proc/self/ns/pid").readlink())]
    return hashlib.sha256(repr(names).encode()).hexdigest()[:16]


def _is_dead(holder: Path, now: float) -> bool:
    """Return whether a lease's holder has ended on this machine, or stopped touching its file."""
    machine, _, rest = holder.name.partition("-")
    process_id = rest.partition("-")[0]
    if machine == _machine_id():
        try:
            os.kill(int(process_id), 0)  # signal 0 only tests that the process exists
        except ProcessLookupError:
            return True
        except PermissionError:
            pass
    return now - holder.stat().st_mtime > _EXPIRY_SECONDS


def _release(holder: Path) -> None:
    """Remove a holder's file and its lease folder."""
    with suppress(OSError):
        holder.unlink(missing_ok=True)
        holder.parent.rmdir()


def _try_lease(folder: Path) -> Path | None:
    """Try to take a lease, and return this holder's file, or None if another process holds it."""
    name = f"{_machine_id()}-{os.getpid()}-{uuid.uuid4().hex}"
    draft = folder.with_name(f".partial-{name}")
    try:
        draft.mkdir(parents=True)
        (draft / name).touch()
        now = (draft / name).stat().st_mtime  # by the file system's clock, as the holder's is
        with suppress(OSError):
            for holder in folder.iterdir():
                if _is_dead(holder, now):
                    holder.unlink()
            folder.rmdir()
        try:
            draft.rename(folder)
        except OSError as error:
            if error.errno in (errno.ENOTEMPTY, errno.EEXIST) or folder.is_dir():
                return None
            raise
        return folder / name
    finally:
        _release(draft / name)


def _acquire(path: Path, stack: ExitStack, on_waiting: Callable[[], None]) -> Path:
    """Wait for a lock and return its holder's file. The lock is released when `stack` closes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    file = stack.enter_context(path.open("a"))
    # Where flock works, it also keeps the lock of a process that is suspended.
    with suppress(OSError):
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            on_waiting()
            fcntl.flock(file, fcntl.LOCK_EX)
    lease_folder = path.with_name(f"{path.name}.held")
    pause = 0.05
    while not (holder := _try_lease(lease_folder)):
        on_waiting()
        pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
        time.sleep(pause)
    stack.callback(_release, holder)
    return holder


def _keep_alive(holders: list[Path], ended: threading.Event) -> None:
    """Touch the holders' files at intervals until `ended` is set, so that they do not expire."""
    while not ended.wait(_TOUCH_SECONDS):
        for holder in holders:
            with suppress(OSError):
                os.utime(holder)


@contextmanager
def locked(*paths: Path, on_waiting: Callable[[Path], None] = lambda _: None) -> Iterator[None]:
    """Hold the locks of these files, in this order, waiting for any that another process has."""
    holders: list[Path] = []
    with ExitStack() as stack:
        ended = threading.Event()
        stack.callback(ended.set)
        threading.Thread(target=_keep_alive, args=(holders, ended), daemon=True).start()
        for path in paths:
            notify_once = cache(partial(on_waiting, path))
            holders.append(_acquire(path, stack, notify_once))
        yield
