"""Check that input files can be read, and write outputs atomically: whole or not at all."""

import hashlib
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..errors import InputError, MissingFileError

PathLike = str | os.PathLike[str]


def exists_or_is_link(path: PathLike) -> bool:
    """Return whether a path exists, or is a broken link.

    A link whose content was never fetched (as in DataLad) counts, so that reading it says so.
    """
    return os.path.lexists(path)


def require_file(path: PathLike) -> Path:
    """Return `path` as a Path, or raise an InputError that says why it is not a readable file."""
    path = Path(path)
    if path.is_symlink() and not path.exists():
        raise MissingFileError(
            f"{path} is a link to {path.readlink()}, which is not there. If the dataset comes "
            "from DataLad or git-annex, download the content first (datalad get)."
        )
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name the file inside it.")
    if not path.exists():
        raise MissingFileError(f"{path} does not exist. Check the path.")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path} cannot be read by this user. Check its permissions.")
    with path.open("rb") as file:
        head = file.read(40)
    if head.startswith((b"version https://git-lfs", b"/annex/objects/")):
        raise InputError(
            f"{path} is only a git-annex or Git LFS pointer: its content was never downloaded. "
            "Fetch it first (datalad get, or git lfs pull)."
        )
    return path


def require_writable_folder(folder: PathLike) -> Path:
    """Check, without creating anything, that files can be written in `folder`."""
    folder = Path(folder)
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"Cannot write to {folder}: {existing} is a file. Choose another folder.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(
            f"Cannot write to {folder}: {existing} is read-only for this user. "
            "Choose another folder."
        )
    return folder


def ensure_scratch_space(fallback: Path) -> None:
    """Send temporary files to `fallback` if the usual folders are read-only, as in a container.

    The environment is changed, so this also holds for worker processes.
    """
    if not os.access(os.environ.get("HOME", "/"), os.W_OK):  # or Matplotlib complains
        os.environ.setdefault("MPLCONFIGDIR", str(fallback.absolute() / "matplotlib"))
    with suppress(FileNotFoundError):
        # Python chooses the current folder only when no temporary folder is writable.
        if Path(tempfile.gettempdir()) != Path.cwd() or Path.cwd() == Path("/tmp"):
            return
    fallback.mkdir(parents=True, exist_ok=True)
    os.environ["TMPDIR"] = tempfile.tempdir = str(fallback.absolute())


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a hidden temporary path to write to, and rename it to `path` if no error occurs."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    extension = "".join(path.suffixes[-2:])  # writers choose the format by it
    partial = path.with_name(f".partial-{uuid.uuid4().hex[:12]}{extension}")
    try:
        yield partial
        partial.replace(path)
    except OSError as error:
        if error.errno and error.filename in (None, str(partial)):
            error.filename = str(path)  # so that the message names a file that the user knows
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(path: PathLike, content: bytes) -> Path:
    """Write bytes to a file atomically, and return its path."""
    with atomic_path(path) as partial:
        partial.write_bytes(content)
    return Path(path)


def write_text(path: PathLike, text: str) -> Path:
    """Write text to a file as UTF-8, atomically, and return its path."""
    return write_bytes(path, text.encode(errors="backslashreplace"))


def write_json(path: PathLike, content: Any) -> Path:
    """Write indented JSON to a file atomically, and return its path."""
    return write_text(path, json.dumps(content, indent=2, ensure_ascii=False) + "\n")


def checksum(path: PathLike) -> str:
    """Return the SHA-256 of a file's bytes, in hexadecimal."""
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def copy_file(source: PathLike, destination: PathLike) -> Path:
    """Copy a file atomically, and return the path of the copy."""
    with atomic_path(destination) as partial:
        shutil.copyfile(source, partial)
    return Path(destination)


@contextmanager
def result_folder(
    folder: PathLike, record_name: str, record: dict[str, Any], inputs: Iterable[PathLike] = ()
) -> Iterator[Path]:
    """Yield a staging folder whose files then replace the earlier result in `folder`.

    The JSON record lists the files and is written last, so a folder with a record is complete.
    Files of the earlier result are removed, so that they are not mistaken for part of this one.
    None of the `inputs` is ever overwritten or removed.
    """
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    protected = {Path(path).resolve() for path in inputs}
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as staging:
        yield Path(staging)
        names = sorted(path.name for path in Path(staging).iterdir())
        for name in names:
            if (folder / name).resolve() in protected:
                raise InputError(
                    f"{folder / name} is an input, and would be overwritten. "
                    "Choose another output folder."
                )
        stale = [Path(name).name for name in files_listed_in(folder / record_name)]
        (folder / record_name).unlink(missing_ok=True)
        for name in stale:
            if (folder / name).resolve() not in protected:
                (folder / name).unlink(missing_ok=True)
        for name in names:
            (Path(staging) / name).replace(folder / name)
        write_json(folder / record_name, {**record, "Files": names})


def files_listed_in(record: Path) -> list[str]:
    """Return the file names in a result's JSON record, or none if it cannot be read."""
    try:
        return list(map(str, json.loads(record.read_bytes())["Files"]))
    except (OSError, ValueError, KeyError, TypeError):
        return []
