"""Compiles the kernels. Everything else about the package is in pyproject.toml."""

import os
import sys
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

KERNELS = Path("pfqn/_kernels")
COMMON = KERNELS / "common"
# Cython generates this module, so that its memoryview code is compiled once, not in every kernel.
SHARED = KERNELS / "_shared.c"
MSVC = sys.platform == "win32"
# `make sanitize` sets this.
SANITIZED = bool(os.environ.get("PFQN_SANITIZE"))
SANITIZER = ["-fsanitize=address", "-g1", "-O1"] if SANITIZED else []
# That of the machine for which the kernels are built, which may not be this one.
X86 = sysconfig.get_platform().endswith(("x86_64", "amd64"))

# The inner loops are compiled once for each instruction set, and one is chosen at import.
INSTRUCTION_SETS = {
    "avx2": ["/arch:AVX2"] if MSVC else ["-mavx2", "-mfma"],
    "avx512": ["/arch:AVX512"] if MSVC else ["-mavx512f", "-mfma"],
}


def extension(source: Path) -> Extension:
    flags = ["/O2"] if MSVC else ["-O2", "-g0"]
    if source.stem.startswith(("loops", "bicgstab", "events", "simulator", "uniform")) and not MSVC:
        flags += ["-O3", "-fno-trapping-math"]  # changes no result; lets branches vectorize
    if source.stem == "simulator" and not MSVC:
        flags += ["--param=inline-unit-growth=150"]  # else GCC calls the smallest helpers
    if source.stem.startswith("line_") and not MSVC:
        flags += ["-O3", "-fno-trapping-math", "-fno-math-errno"]
    if X86:
        flags += INSTRUCTION_SETS.get(source.stem.rpartition("_")[2], [])
    return Extension(
        ".".join(source.with_suffix("").parts),
        [source.as_posix()],
        include_dirs=[COMMON.as_posix()],
        depends=[(COMMON / "processor.h").as_posix()],
        extra_compile_args=flags + SANITIZER,
        extra_link_args=SANITIZER,
    )


# Cython starts processes, which may import this file.
if __name__ == "__main__":
    setup(
        ext_modules=cythonize(
            [extension(source) for source in [SHARED, *sorted(KERNELS.rglob("*.pyx"))]],
            build_dir="build/cython",
            nthreads=os.cpu_count(),
            shared_utility_qualified_name=f"pfqn._kernels.{SHARED.stem}",
            compiler_directives={
                "language_level": 3,
                "boundscheck": SANITIZED,
                "wraparound": False,
                "cdivision": True,
                "initializedcheck": False,
                "auto_pickle": False,
                "binding": False,
                "show_performance_hints": False,
            },
        ),
        options={"build_ext": {"parallel": os.cpu_count()}},
    )
