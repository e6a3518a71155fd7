"""The folder of `--out`: one command at a time, and the files of one run at a time."""

import contextlib
import os
import pathlib
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import filelock

Writer = Callable[[pathlib.Path], None]
EARLIER = "earlier-"
_LOCK, _SCRATCH = ".mojax.lock", ".mojax-scratch"


@contextlib.contextmanager
def claimed(out: pathlib.Path, subfolders: Iterable[str]) -> Iterator[None]:
    """Refuse a folder that could not take the results. The lock ends with its process."""
    _check_writable(out)
    for folder in filter(pathlib.Path.exists, (out / name for name in subfolders)):
        _check_writable(folder)
    try:
        # The file stays, so whoever else may write in the folder must be able to open it.
        lock = filelock.FileLock(out / _LOCK, mode=0o666).acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(
            f"another mojax command is writing to {out}; wait for it, or choose another --out"
        ) from None
    with lock:
        yield


def _check_writable(folder: pathlib.Path) -> None:
    for place in (folder, *folder.parents):
        if place.exists() and not place.is_dir():
            raise ValueError(f"--out needs a folder, but {place} exists and is a file")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(f"--out cannot write to {folder}: {error.strerror}") from error


def publish(folder: pathlib.Path, writers: Mapping[str, Writer]) -> None:
    """Replace all these files or none. If a writer makes no file, the old one goes all the same."""
    with _scratch(folder) as scratch:
        for name, write in writers.items():
            write(scratch / name)
            with contextlib.suppress(FileNotFoundError):
                shutil.copymode(folder / name, scratch / name)
        outgoing = [(folder / name, scratch / f"old-{name}") for name in reversed(list(writers))]
        _move_all(outgoing + [(scratch / name, folder / name) for name in writers])


def set_aside(folder: pathlib.Path, names: Sequence[str]) -> None:
    """If any of these files is there, they take the place of all that were set aside before."""
    if any((folder / name).is_file() for name in names):
        with _scratch(folder) as scratch:
            outgoing = [(folder / (EARLIER + name), scratch / name) for name in names]
            _move_all(outgoing + [(folder / name, folder / (EARLIER + name)) for name in names])


def discard(folder: pathlib.Path, names: Iterable[str]) -> None:
    for name in names:
        (folder / name).unlink(missing_ok=True)


def survivors(folder: pathlib.Path, names: Iterable[str]) -> list[pathlib.Path]:
    """Where these files have been set aside."""
    return [path for name in names if (path := folder / (EARLIER + name)).exists()]


@contextlib.contextmanager
def _scratch(folder: pathlib.Path) -> Iterator[pathlib.Path]:
    scratch = folder / _SCRATCH
    shutil.rmtree(scratch, ignore_errors=True)  # what a killed command has left
    scratch.mkdir()
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _move_all(moves: Iterable[tuple[pathlib.Path, pathlib.Path]]) -> None:
    """In turn, for each source that is a file. If one cannot be moved, the others go back."""
    with contextlib.ExitStack() as undo:
        for source, target in moves:
            if source.is_file():
                os.replace(source, target)
                undo.callback(os.replace, target, source)
        undo.pop_all()
