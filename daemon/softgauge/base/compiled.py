"""The decorator for loops that Numba compiles."""

import functools
import hashlib
import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from softgauge.base.cache import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])


@functools.cache
def _kernel_folder(layer: str) -> str:
    """Numba notices a change in a function's own file, but not in what it calls, so the sources name the folder."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256()
    sources = {path: path.read_bytes() for path in sorted(package.rglob("*.py"))}
    kernels = {path: text for path, text in sources.items() if b"base.compiled import" in text}
    layers = {layer}
    while True:
        own = b"".join(text for path, text in kernels.items() if path.relative_to(package).parts[0] in layers)
        used = {name.decode() for name in re.findall(rb"^from softgauge\.(\w+)", own, re.MULTILINE)}
        if used <= layers:
            break
        layers |= used
    digest.update(own)
    folder = cache_folder() / f"kernels-{digest.hexdigest()[:16]}"
    if layer == "engine" and not any(folder.rglob("*.nbi")):
        logging.getLogger(__name__).info("Compiling. This takes up to a minute, and only on the first run.")
    return str(folder)


def compiled(function: Function) -> Function:
    """Machine code that frees the interpreter lock, gives inf or NaN rather than raise, and is cached on disk."""
    before = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = _kernel_folder(function.__module__.split(".")[1])
    try:
        return cast(
            "Function", numba.njit(nogil=True, cache=True, error_model="numpy", no_cfunc_wrapper=True)(function)
        )
    finally:
        numba.config.CACHE_DIR = before


def inner(function: Function) -> Function:
    """For a function that only compiled code calls. Entry points from Python are most of the cost of compiling."""
    options = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast("Function", numba.njit(**options)(function))


def leaf(function: Function) -> Function:
    """As `inner`, for a function that makes and returns no array, and so need not count references."""
    options = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast("Function", numba.njit(**options)(function))
