"""Decorators that compile loops with numba, and run them as plain Python if that fails.

A kernel is a compiled function that Python calls, and a helper is compiled into the kernels that
call it. With NUMBA_DISABLE_JIT=1 both run as plain Python, so a debugger can step through them.

numba's cache notices edits only to the file that defines a kernel, so keep a kernel's helpers in
that file. The files of vector operations are watched as well. Importing numba is slow, so import a
module of kernels only where it is first needed.
"""

import contextlib
import functools
import importlib
import pkgutil
import warnings
import zlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

from wpgsd_lab.progress import interrupt_held

F = TypeVar("F", bound=Callable[..., Any])

# Dividing by 0 gives infinity, as in NumPy. The only departure from strict floating-point
# arithmetic is that a multiplication and an addition may be fused.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}
_LEAN = {"_nrt": False, "no_rewrites": True}  # no reference counting, no array expressions
_VECTOR_FILES = ("integrators/simd.py", "integrators/simd_llvm.py")


@functools.cache
def _register_vector_instructions() -> str:
    """Tell numba how to compile the operations of simd.py. Return why that failed, or ""."""
    try:
        importlib.import_module("wpgsd_lab.numeric.integrators.simd_llvm")
    except Exception as error:  # a change in numba's private parts can raise almost anything
        return f"{type(error).__name__}: {error}"
    return ""


@functools.cache
def _vector_checksum() -> int:
    """Return a checksum of the vector operations, which are compiled into other files' kernels."""
    sources = [pkgutil.get_data(__package__, name) or b"" for name in _VECTOR_FILES]
    return zlib.crc32(b"".join(sources))


@functools.cache
def _cache_class() -> Any:
    """Return a subclass of numba's private cache. This raises if numba has moved that class."""
    from numba.core.caching import FunctionCache

    class OptionalCache(FunctionCache):  # type: ignore[misc]
        """A cache in which a file that cannot be read or written counts as a miss."""

        def load_overload(self, *arguments: Any) -> Any:
            try:
                return super().load_overload(*arguments)
            except Exception:  # unpickling a damaged file can raise almost anything
                with contextlib.suppress(Exception):
                    self.flush()  # an empty index, so that the new code can be saved
                return None

        def _index_key(self, *arguments: Any) -> Any:
            return *super()._index_key(*arguments), _vector_checksum()

        def save_overload(self, *arguments: Any) -> None:
            with contextlib.suppress(Exception):
                super().save_overload(*arguments)

    return OptionalCache


def _as_plain_python(function: F) -> F:
    """Return the function with NumPy's floating-point warnings off, as in compiled code."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*arguments)

    return cast(F, call)


def _warn_not_compiled(name: str, error: Exception) -> None:
    """Warn that a kernel will run as plain Python, and give the first line of the cause."""
    cause = _register_vector_instructions() or f"{type(error).__name__}: {error}"
    warnings.warn(
        f"numba {numba.__version__} could not compile `{name}` ({cause.splitlines()[0]}), so it "
        "runs as plain Python, which is as accurate but far slower. Another version of numba may "
        "restore the speed.",
        RuntimeWarning,
        stacklevel=3,
    )


def kernel(function: F, **options: Any) -> F:
    """Compile a function of numbers and arrays at its first call, or read it from the cache.

    The function may call helpers but not other kernels. It releases the interpreter's lock while it
    runs. Ctrl-C waits for it, so keep each call short. If it cannot be compiled, it runs as plain
    Python after a warning. `options` are passed to `numba.njit`.

    It must return only numbers, and write arrays into its arguments. To return an array, numba runs
    Python code whose errors it does not check, and a Ctrl-C there becomes a SystemError.
    """
    plain = _as_plain_python(function)
    if numba.config.DISABLE_JIT:
        return plain
    _register_vector_instructions()
    compiled = numba.njit(**{"nogil": True} | _OPTIONS | options)(function)
    # If no folder can be written, or numba's cache has changed, each process compiles afresh.
    with contextlib.suppress(Exception):
        compiled._cache = _cache_class()(function)  # where `cache=True` puts numba's cache
    # LLVM's callbacks would swallow a Ctrl-C, also when new types of argument are compiled later.
    compiled.compile = interrupt_held()(compiled.compile)
    failed = False

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal failed
        if compiled.overloads:
            return compiled(*arguments)
        if not failed:
            try:
                with interrupt_held():  # the first call also finishes importing numba
                    return compiled(*arguments)
            except Exception as error:
                if compiled.overloads:  # the function was compiled, and raised when it ran
                    raise
                _warn_not_compiled(function.__name__, error)
                failed = True
        return plain(*arguments)

    return cast(F, call)


def lean_kernel(function: F) -> F:
    """Compile a `kernel` that creates no arrays, because its caller supplies all workspace.

    Such a kernel needs none of numba's reference counting, and so takes less time to compile.
    """
    return kernel(function, **_LEAN)


def short_kernel(function: F) -> F:
    """Compile a `lean_kernel` that keeps the interpreter's lock.

    This suits a function that usually returns before another thread could take the lock.
    """
    return kernel(function, nogil=False, **_LEAN)


def helper(function: F) -> F:
    """Let kernels call a small function, which is inlined so that their loops can vectorise.

    The function stays a plain Python function for every other caller.
    """
    register_jitable(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
    return function
