"""Build the kernels, the vectorised ones once for every SIMD level. All else is in setup.cfg."""

import os
import platform

from Cython.Build import cythonize
from setuptools import Extension, setup

KERNELS = "dti_connect/kernels"

# Without contraction the compiler fuses nothing by itself, so all levels round alike.
COMMON_FLAGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-strict-aliasing", "-fno-math-errno"]
LEVEL_FLAGS = {"baseline": []}
if platform.machine().lower() in {"x86_64", "amd64"}:
    LEVEL_FLAGS["avx2"] = ["-mavx2", "-mfma"]
    LEVEL_FLAGS["avx512"] = ["-mavx512f", "-mavx512dq", "-mfma"]


def extension(source, name, flags):
    module = Extension(
        f"dti_connect.kernels.{name}",
        [f"{KERNELS}/{source}.pyx"],
        include_dirs=[KERNELS],
        depends=[f"{KERNELS}/simd.h"],
        extra_compile_args=COMMON_FLAGS + flags,
    )
    return cythonize([module], build_dir=f"build/cython/{name}", quiet=True)[0]


extensions = [
    extension(name, name, []) for name in ("_cpu", "_fascicles", "_mixture", "_tensor_lines")
]
for kernel in ("_sampler", "_tensor_sampler", "_tracker"):
    for level, flags in LEVEL_FLAGS.items():
        name = kernel if level == "baseline" else f"{kernel}_{level}"
        extensions.append(extension(kernel, name, flags))

setup(ext_modules=extensions, options={"build_ext": {"parallel": os.cpu_count()}})
