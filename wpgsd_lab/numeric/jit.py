"""Decorators that compile loops with numba, and use its cache only as far as that works.

The cache notices edits only to the file that defines a kernel, so keep a kernel's helpers in
that file; only simd.py is watched too. Importing numba is slow, so import a module of kernels
where it is first needed.
"""

import contextlib
import functools
import pkgutil
import zlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

from wpgsd_lab.progress import interrupt_held

F = TypeVar("F", bound=Callable[..., Any])

# Dividing by 0 gives infinity, as in NumPy. Fused multiply-adds are the only liberty taken.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}
_LEAN = {"_nrt": False, "no_rewrites": True}


@functools.cache
def _simd_version() -> int:
    """Return a checksum of simd.py, which kernels in other files are compiled from."""
    return zlib.crc32(pkgutil.get_data(__package__, "integrators/simd.py") or b"")


class _OptionalCache(FunctionCache):  # type: ignore[misc]
    """numba's cache, except that a file that cannot be read or written is a miss."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise almost anything
            with contextlib.suppress(OSError):
                self.flush()  # an empty index, so that the new code can be saved
            return None

    def _index_key(self, signature: Any, generator: Any) -> Any:
        return *super()._index_key(signature, generator), _simd_version()

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, result)


def kernel(function: F, **options: Any) -> F:
    """Compile a function that Python calls. It releases the interpreter's lock while it runs.

    Parameters
    ----------
    function
        A function of numbers and arrays, in numba's subset of Python. It may call helpers,
        but not other kernels. Ctrl-C waits for it, so keep each call short.
    **options
        Further options for `numba.njit`.

    Returns
    -------
    callable
        The same function, compiled or read from the cache at its first call.
    """
    compiled = numba.njit(**{"nogil": True} | _OPTIONS | options)(function)
    with contextlib.suppress(RuntimeError, OSError):  # no folder for a cache can be written
        compiled._cache = _OptionalCache(function)  # as `cache=True` does with numba's own

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if compiled.overloads:
            return compiled(*arguments)
        with interrupt_held():  # LLVM's callbacks would swallow a Ctrl-C while compiling
            return compiled(*arguments)

    return cast(F, call)


def lean_kernel(function: F) -> F:
    """Compile a `kernel` that makes no arrays, and so needs none of numba's reference counting.

    Parameters
    ----------
    function
        As for `kernel`, but the caller supplies all workspace.

    Returns
    -------
    callable
        The same function, which takes less time to compile.
    """
    return kernel(function, **_LEAN)


def short_kernel(function: F) -> F:
    """Compile a `lean_kernel` that keeps the interpreter's lock.

    Parameters
    ----------
    function
        One that usually returns sooner than another thread could take the lock.

    Returns
    -------
    callable
        The same function.
    """
    return kernel(function, nogil=False, **_LEAN)


def helper(function: F) -> F:
    """Compile a small function into the kernels that call it, so that their loops vectorise.

    Parameters
    ----------
    function
        A function in numba's subset of Python.

    Returns
    -------
    callable
        A function that only kernels and other helpers may call.
    """
    return cast(F, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))
