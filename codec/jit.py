"""How kernels are compiled: on first use, free of the GIL, without fast-math, and cached on disk."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so they can do without reference counts (_nrt), which are atomic and slow.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_FINGERPRINT = hashlib.sha256(_SOURCES).hexdigest()[:8]


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. With no writable cache folder, each process compiles its own."""
    # Numba notices a change to the kernel's own file, but not to the helpers that it takes from others.
    # Cache entries go by this name, so with the fingerprint in it an upgrade never runs stale code.
    function.__qualname__ += f"_{_FINGERPRINT}"
    try:
        compiled = numba.njit(nogil=True, cache=True, **_OPTIONS)(function)
    except RuntimeError:
        compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """Let kernels call a function. It is inlined into them and cached with them."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))
