"""Build the kernels, the vectorised ones once for every SIMD level. All else is in setup.cfg."""

import os
import sysconfig

from Cython.Build import cythonize
from setuptools import Extension, setup

PACKAGE, KERNELS = "dti_connect.kernels", "dti_connect/kernels"
SCALAR = (
    "_correlation",
    "_cpu",
    "_directions",
    "_fascicles",
    "_holes",
    "_mixture",
    "_tensor_lines",
)
VECTORISED = ("_collapsed_sampler", "_sampler", "_tensor_sampler", "_tracker", "_voxels")

# Without contraction the compiler fuses nothing by itself, so all levels round alike.
COMMON_FLAGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-strict-aliasing", "-fno-math-errno"]
LEVEL_FLAGS = {"baseline": []}
# This names the target, not the machine that builds. ARM's baseline has NEON already.
if sysconfig.get_platform().endswith(("x86_64", "amd64")):
    LEVEL_FLAGS["avx2"] = ["-mavx2", "-mfma"]
    LEVEL_FLAGS["avx512"] = ["-mavx512f", "-mavx512dq", "-mfma"]


def extension(source, name, flags):
    return Extension(
        f"{PACKAGE}.{name}",
        [f"{KERNELS}/{source}.pyx"],
        include_dirs=[KERNELS],
        depends=[f"{KERNELS}/simd.h"],
        extra_compile_args=COMMON_FLAGS + flags,
    )


def translated(modules, folder):
    """Cython's support for arrays takes most of a kernel's time to compile, so they share it."""
    return cythonize(
        modules,
        build_dir=f"build/cython/{folder}",
        shared_utility_qualified_name=f"{PACKAGE}._shared",
        quiet=True,
    )


shared = Extension(f"{PACKAGE}._shared", [f"{KERNELS}/_shared.c"], extra_compile_args=["-g0"])
extensions = translated([shared, *(extension(name, name, []) for name in SCALAR)], "scalar")
for level, flags in LEVEL_FLAGS.items():
    suffix = "" if level == "baseline" else f"_{level}"
    extensions += translated([extension(k, k + suffix, flags) for k in VECTORISED], level)

setup(ext_modules=extensions, options={"build_ext": {"parallel": os.cpu_count()}})
