"""Compiled programs, one for each function and form of arguments; the package's own are stored.

As under `equinox.filter_jit`, the arrays among the arguments are data and all else is structure.
"""

import contextlib
import dataclasses
import functools
import inspect
import io
import os
import pickle
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxpanel.engine import store
from jaxpanel.errors import PACKAGE, Function
from jaxpanel.numerics.backend import Array, PyTree
from jaxpanel.numerics.compiler import Run, compile_for

_ARRAYS = (np.ndarray, np.generic, jax.Array)
# A program in memory holds only for the values that these had when it was traced.
_SETTINGS = ("enable_x64", "default_matmul_precision", "threefry_partitionable", "default_device")
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
_PLAIN_MODULES = ("builtins", "numpy")


@dataclasses.dataclass(frozen=True, slots=True)
class _Slot:
    """The place of an array."""

    shape: tuple[int, ...]
    dtype: Any
    weak_type: bool


class Form(NamedTuple):
    """A pytree without the values of its arrays."""

    structure: Any
    leaves: tuple[Any, ...]
    types: tuple[type, ...]  # 1, 1.0 and True are equal, but do not give one program

    @classmethod
    def split(cls, tree: PyTree) -> tuple["Form", list[Array]]:
        leaves, structure = jax.tree.flatten(tree)
        arrays = []
        for j, leaf in enumerate(leaves):
            if isinstance(leaf, _ARRAYS):
                arrays.append(leaf)
                leaves[j] = _Slot(leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False))
        return cls(structure, tuple(leaves), tuple(map(type, leaves))), arrays

    def filled(self, arrays: Iterable[Array]) -> PyTree:
        waiting = iter(arrays)
        leaves = [next(waiting) if type(leaf) is _Slot else leaf for leaf in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)

    @property
    def outline(self) -> PyTree:
        """The pytree with a mark for each array. Unlike `structure`, it can be pickled."""
        return jax.tree.unflatten(self.structure, self.leaves)


class Executable(NamedTuple):
    """Machine code from arrays to arrays. `calls_out` lists its calls to LAPACK or to Python."""

    code: Callable[..., Sequence[Array]]
    result: Form
    calls_out: str = ""


def compiled(function: Function) -> Function:
    """`equinox.filter_jit` for a function at module level, with the store behind it."""
    in_process = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        form, arrays = Form.split(args)
        if debugging() or any(map(_is_bound, arrays)) or not _key(call, form):
            return in_process(*args)
        code, result, _ = executable(call, (form,))
        return result.filled(code(*arrays))

    return cast(Function, call)


def debugging() -> bool:
    """Whether JAX was asked to step through its programs, which finished ones do not allow."""
    return any(getattr(jax.config, name) for name in _DEBUGGING)


def executable(
    function: Callable[..., Any], forms: tuple[Form, ...], run: Run | None = None
) -> Executable:
    """The program for `function`. Its arguments are the tuples with these `forms`, joined."""
    settings = tuple(getattr(jax.config, f"jax_{name}", None) for name in _SETTINGS)
    return _executable(function, forms, run, settings)


# Each program takes hundreds of memory mappings, of which Linux allows a process 65,530.
@functools.lru_cache(maxsize=128)
def _executable(
    function: Callable[..., Any], forms: tuple[Form, ...], run: Run | None, settings: Any
) -> Executable:
    slots = [leaf for form in forms for leaf in form.leaves if type(leaf) is _Slot]
    shapes = [jax.ShapeDtypeStruct(s.shape, s.dtype, weak_type=s.weak_type) for s in slots]

    def on_arrays(*arrays: Array) -> PyTree:
        waiting = iter(arrays)
        return inspect.unwrap(function)(*(arg for form in forms for arg in form.filled(waiting)))

    return load_or_compile(
        function.__name__, _key(function, *forms, run=run), run, on_arrays, lambda: shapes
    )


def load_or_compile(
    name: str,
    key: bytes,
    run: Run | None,
    function: Callable[..., PyTree],
    examples: Callable[[], Sequence[Any]],
    tracing: Callable[[], contextlib.AbstractContextManager[Any]] = contextlib.nullcontext,
) -> Executable:
    """The program stored under `key`, else `function` compiled for arrays like the `examples`."""
    folder = store.usable_folder() if key and jax.default_device.value is None else None
    if folder and (entry := store.load(folder, key)):
        with contextlib.suppress(Exception):
            return _unpacked(*entry)
    results = []

    def flat(*arrays: Array) -> list[Array]:
        result, values = Form.split(function(*arrays))
        results.append((len(arrays), result))
        return values

    def lower() -> Any:
        with tracing():
            return jax.jit(flat).lower(*examples())

    # A program that came out of JAX's own cache is stored without its machine code. Under a new
    # name it cannot come from there.
    flat.__name__ = name + (f"_{os.urandom(6).hex()}" if folder else "")
    code, text = compile_for(run, lower)
    inputs, result = results[0]
    calls_out = "\n".join(re.findall(r"custom_call.*", text))
    # Only lowering sets up what such a call needs, so a later process could not run it.
    if folder and not calls_out and store.usable_folder():  # the source may have changed since
        with contextlib.suppress(Exception):
            content = serialize_executable.serialize(code)[0]
            store.save(folder, key, (content, inputs, result.outline))
    return Executable(code, result, calls_out)


def _unpacked(content: bytes, inputs: int, outline: PyTree) -> Executable:
    result = Form.split(outline)[0]
    outputs = sum(type(leaf) is _Slot for leaf in result.leaves)
    trees = jax.tree.structure(((0,) * inputs, {})), jax.tree.structure([0] * outputs)
    devices = jax.local_devices()[:1]
    code = serialize_executable.deserialize_and_load(content, *trees, execution_devices=devices)
    return Executable(code, result)


def _is_bound(array: Array) -> bool:
    """Whether it belongs to a transformation or to a device of the caller's choice."""
    return isinstance(array, jax.core.Tracer) or getattr(array, "committed", False)


@functools.lru_cache(maxsize=1024)
def _key(function: Callable[..., Any], *forms: Form, run: Run | None = None) -> bytes:
    return store_key(function, [form.outline for form in forms], run)


def store_key(*parts: Any) -> bytes:
    """Bytes that determine a program given the package's source, or none if other code enters."""
    file = io.BytesIO()
    pickler = _OwnCode(file)
    pickler.fast = True  # so that the bytes do not depend on which equal objects are identical
    try:
        pickler.dump(parts)
    except Exception:  # a user's object may refuse in any way
        return b""
    return file.getvalue()


class _OwnCode(pickle.Pickler):
    """Pickles by name the package's classes and functions, and refuses everyone else's."""

    def reducer_override(self, item: Any) -> Any:
        # Which function these wrap is checked in its turn.
        if isinstance(item, functools.partial):
            return tuple, (("partial", item.func, item.args, item.keywords),)
        if isinstance(item, eqx.Module) and hasattr(item, "__func__"):
            return tuple, (("method", item.__self__, item.__func__),)  # type: ignore[attr-defined]
        code = item if isinstance(item, type) or inspect.isroutine(item) else type(item)
        package = code.__module__.partition(".")[0]
        if package not in _PLAIN_MODULES and (package != "jaxpanel" or _is_patched(code)):
            raise pickle.PicklingError(item)
        return NotImplemented


def _is_patched(item: Any) -> bool:
    """Whether a user has put a method of their own on one of our classes."""
    ours = [base for base in getattr(item, "__mro__", ()) if base.__module__.startswith("jaxpanel")]
    members = (pair for base in ours if issubclass(base, eqx.Module) for pair in vars(base).items())
    methods = (own for name, own in members if callable(own) and not name.startswith("__"))
    codes = [getattr(method, "__code__", None) for method in methods]
    return not all(code and code.co_filename.startswith(PACKAGE) for code in codes)
