"""Compiled kernels on disk, used only if they are undamaged and were made from the source that is now loaded.

numba's own cache watches a kernel's file alone, though the kernels and constants of other files are compiled into it.
It also fails on every run once a file is damaged, and loads the whole compiler even if nothing is to be compiled.
"""

import hashlib
import pickle
import sys
import uuid
from collections.abc import Iterator
from functools import cache
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from cvar_opt.common.log import log, log_fallback

_PACKAGE = __name__.partition(".")[0]
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@cache
def source_digest(path: str) -> bytes:
    """First called while the file is imported, since an upgrade may replace it before its kernels run."""
    return _digest(Path(path).read_bytes())


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def _ingredients(function: FunctionType, seen: set[FunctionType]) -> Iterator[bytes]:
    """The function's file and the constants that it reads, and the same of every kernel that it calls."""
    seen.add(function)
    yield source_digest(function.__code__.co_filename)
    names = list(_names(function.__code__))
    values = [function.__globals__.get(name) for name in names]
    values += [cell.cell_contents for cell in function.__closure__ or ()]
    modules = [value for value in values if isinstance(value, ModuleType) and value.__name__.startswith(_PACKAGE)]
    for value in values + [vars(module).get(name) for module in modules for name in names]:
        called = getattr(value, "py_func", None) if callable(value) else None
        if called is not None and called not in seen:
            yield from _ingredients(called, seen)
        elif isinstance(value, Number | tuple | str | np.ndarray):
            yield pickle.dumps(value)


class _Files:
    """A file for each signature, with its own checksum: there is no index that could disagree with it."""

    def __init__(self, function: FunctionType, folder: str, settings: bytes) -> None:
        self._function = function
        self._folder = Path(folder)
        self._settings = settings
        source = Path(function.__code__.co_filename)
        self._name = f"{source.stem}.{function.__name__}.{sys.implementation.cache_tag}"

    def _path(self, key: tuple[Any, ...]) -> Path:
        signature, processor, (_, closure) = key
        return self._folder / f"{self._name}.{_digest(repr((signature, processor, closure)).encode()).hex()[:16]}.nbc"

    def _checksum(self, content: bytes) -> bytes:
        return _digest(numba.__version__.encode(), self._settings, *_ingredients(self._function, set()), content)

    def load(self, key: tuple[Any, ...]) -> Any:
        stored = self._path(key).read_bytes()
        if stored[:_CHECKSUM_BYTES] != self._checksum(stored[_CHECKSUM_BYTES:]):
            return None
        stored_key, compiled = pickle.loads(stored[_CHECKSUM_BYTES:])
        return compiled if stored_key == key else None

    def save(self, key: tuple[Any, ...], compiled: Any) -> None:
        # The last part is the globals of numba's own functions, which kernels never read and which are slow to import.
        content = dumps((key, (*compiled[:-1], ())))
        draft = self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            draft.write_bytes(self._checksum(content) + content)
            draft.replace(self._path(key))
        finally:
            draft.unlink(missing_ok=True)


def _digest(*parts: bytes) -> bytes:
    return hashlib.sha256(b"".join(parts)).digest()


class KernelCache(FunctionCache):
    """The cache of `function`. `settings` is the digest of the files that say how it is compiled."""

    def __init__(self, function: FunctionType, settings: bytes) -> None:
        super().__init__(function)
        self._cache_file = _Files(function, self.cache_path, settings)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # numba would first import its whole compiler, a twentieth of a small job. Compiled code needs only the runtime.
        rtsys.initialize(target_context)
        try:
            return self._load_overload(sig, target_context)
        except OSError as error:
            log.debug("A kernel is not in the cache: %s", error)
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            log_fallback("The next run will compile a kernel again", error)
