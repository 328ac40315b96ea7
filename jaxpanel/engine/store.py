"""Finished programs on disk, so that a later process neither traces nor compiles them.

An entry cannot see a change in the code that made it. Its name therefore holds everything that
went into it, and its content is signed with that name. Whatever goes wrong here costs a
compilation and nothing else.
"""

import contextlib
import functools
import hashlib
import importlib.util
import os
import pickle
import platform
import sys
import tempfile
import zlib
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxpanel.engine.cache import default_folder, private_folder
from jaxpanel.errors import PACKAGE, OptionError

#: The environment variable that names another folder, or that is "off".
VARIABLE = "JAXPANEL_STORE"
MOST_BYTES = 256 * 2**20
_OFF = ("off", "0", "false", "no")
# Other libraries whose code or numbers end up in programs.
_TRACED_THROUGH = ("equinox", "numpyro", "optax", "scipy")
_PREFIX = "program-"


def load(folder: Path, key: bytes) -> Any:
    """What was saved under `key` by the same code on the same kind of machine, or None."""
    with contextlib.suppress(Exception):
        content = (path := _path(folder, key)).read_bytes()
        if content[:32] == _signature(path, content[32:]):
            os.utime(path)
            return pickle.loads(zlib.decompress(content[32:]))
    return None


def save(folder: Path, key: bytes, entry: Any) -> None:
    """Write atomically, then drop the entries that were used longest ago."""
    with contextlib.suppress(Exception):
        path, body = _path(folder, key), zlib.compress(pickle.dumps(entry), 1)
        handle, partial = tempfile.mkstemp(prefix=_PREFIX, dir=folder)
        try:
            with open(handle, "wb") as file:
                file.write(_signature(path, body) + body)
            os.replace(partial, path)
        finally:
            Path(partial).unlink(missing_ok=True)
        _prune(folder)


def switch_off() -> None:
    os.environ[VARIABLE] = "off"


def usable_folder() -> Path | None:
    """Where the entries are, or None if the store is off or cannot be used."""
    chosen = os.environ.get(VARIABLE, "")
    # After an edit, this process may be running either the old source or the new.
    if chosen.lower() in _OFF or not _AT_IMPORT or _source_files() != _AT_IMPORT:
        return None
    try:
        return private_folder(chosen or default_folder() / "programs")
    except (OptionError, RuntimeError):  # RuntimeError: no home folder
        return None


def _path(folder: Path, key: bytes) -> Path:
    settings = [item for item in sorted(jax.config.values.items()) if "cache" not in item[0]]
    surroundings = repr([_source_digest(), _machine(), settings, os.environ.get("XLA_FLAGS")])
    return folder / f"{_PREFIX}{hashlib.sha256(surroundings.encode() + key).hexdigest()}"


def _signature(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()


def _prune(folder: Path) -> None:
    entries = []
    for path in folder.glob(f"{_PREFIX}*"):
        with contextlib.suppress(FileNotFoundError):  # another process may be pruning too
            entries.append((path.stat(), path))
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        if (total := total + status.st_size) > MOST_BYTES:
            path.unlink(missing_ok=True)


def _source_files() -> dict[str, tuple[int, int]]:
    """The size and the time of the last change of each source file."""
    files = {}
    for folder, inner, names in os.walk(PACKAGE):
        inner[:] = [name for name in inner if name != "__pycache__"]
        for path in (os.path.join(folder, name) for name in names if name.endswith(".py")):
            with contextlib.suppress(OSError):
                files[path] = (status := os.stat(path)).st_size, status.st_mtime_ns
    return files


_AT_IMPORT = _source_files()


@functools.cache
def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(_AT_IMPORT):
        with open(path, "rb") as file:
            digest.update(path.removeprefix(PACKAGE).encode() + file.read())
    return digest.hexdigest()


@functools.cache
def _machine() -> list[Any]:
    """The versions and the hardware. A library that may not be imported is known by its file."""
    specs = map(importlib.util.find_spec, _TRACED_THROUGH)
    installed = [(s.origin, os.stat(s.origin).st_mtime_ns) for s in specs if s and s.origin]
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    devices = [(d.device_kind, d.client.platform_version) for d in jax.local_devices()]
    return [*versions, installed, devices, platform.machine(), _processor()]


def _processor() -> Any:
    """Its model and instructions, since a cluster's nodes share one home folder."""
    try:
        with open("/proc/cpuinfo", encoding="utf-8") as file:
            lines = file.read(16_384).split("\n\n")[0].splitlines()
    except OSError:
        lines = []
    wanted = ("model", "flags", "Features", "CPU part")
    return [line for line in lines if line.startswith(wanted)] or platform.node()
