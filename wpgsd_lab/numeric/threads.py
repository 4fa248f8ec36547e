"""Keeping BLAS on one thread, since sharing out our thin matrix products slows them down."""

import functools
from typing import Any

import threadpoolctl

_controller = functools.cache(threadpoolctl.ThreadpoolController)  # finding the libraries is slow


def one_thread() -> Any:
    """Return a context in which BLAS uses one thread."""
    return _controller().limit(limits=1, user_api="blas")
