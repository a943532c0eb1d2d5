"""Where compiled kernels are kept: in a folder named after the whole package's source.

Numba notices a change to a kernel's own file only, and its cache outlives an upgrade. Left to
itself it would run stale code, or fail to unpickle a named tuple that has moved.
"""

from __future__ import annotations

import functools
import hashlib
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from typing import Any

import numba
from numba.misc.appdirs import AppDirs

CONFIG: Any = numba.config  # its settings are made at run time
_PACKAGE = Path(str(files("skdirichlet")))

# Version 0.1 let Numba place the kernels of these folders.
_UNKEYED = [
    "",
    "_posterior",
    *(
        f"{layer}/{model}"
        for layer in ("_model", "_samplers", "_evidence", "_posterior")
        for model in ("regression", "nested")
    ),
]


def source_digest(package: Path) -> str | None:
    """A hash of every module's name and text; None if the source is not there to read."""
    # Numba's own key leaves out the settings that change the code that it generates.
    settings = numba.__version__, CONFIG.BOUNDSCHECK, CONFIG.DEBUGINFO_DEFAULT, int(CONFIG.OPT)
    digest, modules = hashlib.sha256(repr(settings).encode()), sorted(package.rglob("*.py"))
    for module in modules:
        digest.update(module.relative_to(package).as_posix().encode() + b"\0")
        digest.update(hashlib.sha256(module.read_bytes()).digest())
    return digest.hexdigest()[:16] if modules else None


@functools.cache
def cache_folder() -> str | None:
    """The first writable place for this source's kernels, cleared of other sources' kernels."""
    digest = source_digest(_PACKAGE)
    if digest is None:
        return None
    for root in _roots():
        # Installs may share a root, and must not clear each other's work.
        home = root / f"skdirichlet-{_path_hash(_PACKAGE)[:8]}"
        folder = home / digest
        try:
            is_new = not folder.is_dir()
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        if is_new:
            with suppress(OSError):
                _clear_stale(root, folder)
        return str(folder)
    return None


def _roots() -> Iterator[Path]:
    """Numba's own choices, in its order."""
    if CONFIG.CACHE_DIR:
        yield Path(CONFIG.CACHE_DIR).absolute()
    yield _PACKAGE / "__pycache__"
    yield Path(AppDirs(appname="numba", appauthor=False).user_cache_dir)


def _path_hash(path: Path) -> str:
    return hashlib.sha1(str(path).encode(errors="replace"), usedforsecurity=False).hexdigest()


def _clear_stale(root: Path, kept: Path) -> None:
    for other in kept.parent.iterdir():
        if other != kept:
            shutil.rmtree(other, ignore_errors=True)
    for source in (_PACKAGE / name for name in _UNKEYED):
        shutil.rmtree(root / f"{source.name}_{_path_hash(source)}", ignore_errors=True)
        for compiled in (source / "__pycache__").glob("*.nb[ic]"):
            compiled.unlink(missing_ok=True)
