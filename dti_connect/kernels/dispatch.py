"""Choose, at run time, the build of a kernel that suits the processor.

A SIMD level is a set of vector instructions: "baseline" (SSE2 or NEON), "avx2" or "avx512".
"""

import os
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from ..errors import InputError
from . import _cpu

__all__ = ["load_kernel", "simd_level", "supported_levels"]


def _module_name(name: str, level: str) -> str:
    return f"{__package__}._{name}" + ("" if level == "baseline" else f"_{level}")


@cache
def supported_levels() -> list[str]:
    """Return the SIMD levels that were built and that this processor runs, the widest last.

    A universal build for macOS has only the baseline.
    """
    return [level for level in _cpu.supported_levels() if find_spec(_module_name("tracker", level))]


def simd_level() -> str:
    """Return the SIMD level that ``DTI_CONNECT_SIMD`` names, or else the widest that runs here."""
    supported = supported_levels()
    level = os.environ.get("DTI_CONNECT_SIMD", "").lower() or supported[-1]
    if level not in supported:
        raise InputError(
            f"DTI_CONNECT_SIMD is {level!r}, but this processor runs only "
            f"{', '.join(supported)}. Name one of those, or unset it."
        )
    return level


def load_kernel(name: str) -> ModuleType:
    """Import a compiled module, such as "sampler", as built for the current SIMD level."""
    return import_module(_module_name(name, simd_level()))
