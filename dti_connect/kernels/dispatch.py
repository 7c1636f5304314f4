"""Choose, at run time, the build of a kernel that suits the processor."""

import os
from importlib import import_module
from types import ModuleType

from ..errors import InputError
from ._cpu import supported_levels

__all__ = ["load_kernel", "simd_level", "supported_levels"]


def simd_level() -> str:
    """The widest level that runs here, or the one that ``DTI_CONNECT_SIMD`` names."""
    supported = supported_levels()
    level = os.environ.get("DTI_CONNECT_SIMD", "").lower() or supported[-1]
    if level not in supported:
        raise InputError(
            f"DTI_CONNECT_SIMD is {level!r}, but this processor runs only "
            f"{', '.join(supported)}. Name one of those, or unset it."
        )
    return level


def load_kernel(name: str) -> ModuleType:
    level = simd_level()
    suffix = "" if level == "baseline" else f"_{level}"
    return import_module(f"._{name}{suffix}", __package__)
