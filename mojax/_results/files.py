"""Solutions on disk: one .npz, with a JSON manifest and one array per field."""

import contextlib
import json
import os
import pathlib
import shutil
import uuid
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any

import jax
import numpy as np

from mojax._batch.history import History
from mojax._results import states, structure
from mojax._results.advice import Notes
from mojax._results.solution import Solution
from mojax._statement import methods
from mojax._values.fixed import Held, held, variables_of
from mojax._values.trees import PyTree, is_traced, on_device

# Arrays are stored under the names of their fields. So a change to the fields of Solution, History
# or a state needs a new version here, and a migration. Version 2 added the violation, the
# multipliers, `maximize`, the notes, `InteriorPoint`'s state and `Adaptive`'s units. Version 3 has
# the mode and the evidence in `InteriorPoint`'s state, in place of its controls and progress.
FORMAT_VERSION = 3
_MANIFEST = "mojax"
_FIELDS = ("fun", "weights", "residual", "nit", "status")
_TABLES = (".csv", ".tsv", ".txt", ".xls", ".xlsx", ".ods", ".json", ".parquet", ".html")
# What reading a broken archive or manifest can raise.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    StopIteration,
    TypeError,
    ValueError,
)


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` only once it has been written whole."""
    target = pathlib.Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    temporary = target.with_name(f".mojax-{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def save(path: str | os.PathLike[str], solution: Solution) -> None:
    """Write a solution to `path`, with its history and all that is needed to resume it.

    The file is an .npz without pickles. An existing file is replaced atomically.
    """
    if (suffix := pathlib.Path(path).suffix.lower()) in _TABLES:
        advice = (
            f"mojax.save writes an .npz archive for mojax.load, not a {suffix} file. For a table, "
            "use solution.to_dataframe(), and then its to_csv or the like"
        )
        if os.path.exists(path) and not _is_ours(path):
            raise FileExistsError(f"{path} would be lost: {advice}")
        warnings.warn(advice, stacklevel=2)
    save_marked(path, solution, None)


def _is_ours(path: str | os.PathLike[str]) -> bool:
    return zipfile.is_zipfile(path) and zipfile.Path(path, "mojax.npy").exists()


def save_marked(path: str | os.PathLike[str], solution: Solution, mark: str | None) -> None:
    """With a mark of the job that it is the result of."""
    if not isinstance(solution, Solution):
        raise TypeError(f"save takes a path and then a Solution, got {type(solution).__name__}")
    if is_traced(solution):
        raise TypeError("a traced Solution cannot be saved; return it from jit or grad first")
    arrays = {name: getattr(solution, name) for name in _FIELDS}
    x = variables_of(solution.x)
    arrays |= _numbered("x", x)
    if solution.history is not None:
        arrays |= _named("history", solution.history, skip=("x",))
        arrays |= _numbered("history.x", solution.history.x)
    optional = {"violation": solution.violation, "local": solution._local}
    arrays |= {name: array for name, array in optional.items() if array is not None}
    arrays |= _numbered("multipliers", solution.multipliers) | states.as_arrays(solution._state)
    manifest = {
        "format_version": FORMAT_VERSION,
        "arrays": list(arrays),
        "x": structure.describe(x),
        "names": solution.names,
        "method": methods.describe(solution.method),
        "multipliers": _describe_multipliers(solution),
        "maximize": solution.maximize,
        "notes": solution._notes,
        "job": mark,
    }
    contents = {_MANIFEST: json.dumps(manifest), **arrays}
    with replacing(path) as file:
        np.savez_compressed(file, allow_pickle=False, **contents)


def _describe_multipliers(solution: Solution) -> list[bool] | None:
    """For each entry, whether it is a tree like x. Otherwise it is one array."""
    if solution.multipliers is None:
        return None
    return [not jax.tree_util.all_leaves([entry]) for entry in solution.multipliers]


def _numbered(prefix: str, tree: PyTree) -> dict[str, Any]:
    return {f"{prefix}.{k}": leaf for k, leaf in enumerate(jax.tree.leaves(tree))}


def _named(prefix: str, fields: Any, skip: tuple[str, ...] = ()) -> dict[str, Any]:
    return {f"{prefix}.{name}": a for name, a in fields._asdict().items() if name not in skip}


def load(path: str | os.PathLike[str], *, like: PyTree = None) -> Solution:
    """Read a solution that `save` wrote. Pass it to `solve` or `solve_batch` to resume it.

    Dicts, lists, tuples and named tuples in x come back as they were. For any other class, such as
    an Equinox module, pass an example of x as `like`; it also supplies the parts of x that stayed
    fixed. Arrays of float64 stay NumPy arrays while JAX is limited to float32, so that no digit is
    lost.
    """
    return load_marked(path, like)[0]


def load_marked(path: str | os.PathLike[str], like: PyTree) -> tuple[Solution, str | None]:
    """With the mark that it was saved with."""
    with open(path, "rb") as file:
        with _reading(path):
            if file.read(2) != b"PK":
                raise zipfile.BadZipFile("it is not an .npz archive")
            file.seek(0)
            archive = np.load(file, allow_pickle=False)
            manifest = json.loads(str(archive[_MANIFEST])) if _MANIFEST in archive else None
            version = 0 if manifest is None else int(manifest["format_version"])
        if manifest is None:
            raise ValueError(f"{path} is not a mojax file: it is an archive with no mojax manifest")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, from a newer mojax than this one, which "
                f"reads up to version {FORMAT_VERSION}; upgrade mojax"
            )
        if like is not None and not structure.matches(manifest.get("x"), variables_of(like)):
            raise ValueError(f"like does not have the structure of the x saved in {path}")
        with _reading(path):
            arrays = {name: on_device(archive[name]) for name in manifest["arrays"]}
            return _read(manifest, arrays, like), manifest.get("job")


@contextlib.contextmanager
def _reading(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(f"{path} is damaged, or is not a mojax file: {error}") from error


def _read(manifest: dict[str, Any], arrays: dict[str, Any], like: PyTree) -> Solution:
    def group(prefix: str) -> dict[str, Any]:
        split = {name: name.rpartition(".") for name in arrays}
        return {field: arrays[name] for name, (head, _, field) in split.items() if head == prefix}

    def trees(leaves: Iterator[Any]) -> PyTree:
        """The next tree like x."""
        if like is None:
            return structure.rebuild(manifest["x"], leaves)
        return jax.tree.map(lambda _: next(leaves), variables_of(like))

    def tree(prefix: str) -> PyTree:
        return trees(iter(group(prefix).values()))

    history = multipliers = None
    if group("history"):
        history = History(**group("history"), x=tree("history.x") if group("history.x") else None)
    if manifest.get("multipliers") is not None:
        leaves = iter(group("multipliers").values())
        entries = [trees(leaves) if like_x else next(leaves) for like_x in manifest["multipliers"]]
        multipliers = tuple(entries)
    method, example = methods.rebuild(manifest["method"]), held(like)
    return Solution(
        x=Held(tree("x"), example.fixed) if isinstance(example, Held) else tree("x"),
        **{name: arrays[name] for name in _FIELDS},
        history=history,
        _state=states.rebuild(method, group),
        names=manifest["names"] and tuple(manifest["names"]),
        method=method,
        violation=arrays.get("violation"),
        _local=arrays.get("local"),
        multipliers=multipliers,
        maximize=tuple(manifest.get("maximize", arrays["weights"].shape[-1] * [False])),
        _notes=Notes(*map(tuple, manifest.get("notes", ()))),
    )
