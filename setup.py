"""Builds every .pyx in gtrs_ext. GTRS_SANITIZE=1 adds bounds checks and the sanitizers."""

import multiprocessing
import os
import tempfile
from pathlib import Path

import numpy as np
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

SANITIZE = os.environ.get("GTRS_SANITIZE") == "1"
HEADERS = sorted(path.as_posix() for path in Path("gtrs_ext").rglob("*.h"))
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=undefined"]
# Compile and link flags, for GCC and Clang and then for Apple's Clang.
OPENMP_CHOICES = [(["-fopenmp"], ["-fopenmp"]), (["-Xpreprocessor", "-fopenmp"], ["-lomp"])]
OPENMP_PROBE = "#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n"


class Build(build_ext):
    """Chooses flags for the compiler at hand."""

    def openmp_flags(self):
        for compiling, linking in OPENMP_CHOICES if os.name == "posix" else []:
            with tempfile.TemporaryDirectory() as folder:
                source = Path(folder, "probe.c")
                source.write_text(OPENMP_PROBE)
                try:
                    objects = self.compiler.compile([str(source)], folder, extra_postargs=compiling)
                    self.compiler.link_executable(objects, "probe", folder, extra_postargs=linking)
                except (CompileError, LinkError):
                    continue
                return compiling, linking
        self.warn("building without OpenMP or POSIX threads: every solve will use one thread")
        return [], []

    def build_extensions(self):
        compiling, linking = [], []
        if self.compiler.compiler_type != "msvc":
            compiling = ["-O1", "-g", *SANITIZERS] if SANITIZE else ["-O3", "-g0"]
            compiling += ["-fno-math-errno", "-fno-wrapv", "-Wno-psabi"]
            linking = SANITIZERS if SANITIZE else []
        openmp = self.openmp_flags()
        for extension in self.extensions:
            threaded = extension.name == "gtrs_ext._core.threads"  # asks OpenMP for its limits
            extension.extra_compile_args = compiling + (openmp[0] if threaded else [])
            extension.extra_link_args = linking + (openmp[1] if threaded else [])
        super().build_extensions()

    def finalize_options(self):
        super().finalize_options()
        self.parallel = self.parallel or os.cpu_count()


setup(
    cmdclass={"build_ext": Build},
    ext_modules=cythonize(
        [
            Extension(
                ".".join(source.with_suffix("").parts),
                [source.as_posix()],
                include_dirs=["gtrs_ext/_core", np.get_include()],
                depends=HEADERS,
                define_macros=[("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")]
                + ([("GTRS_SANITIZE", None)] if SANITIZE else []),
            )
            for source in sorted(Path("gtrs_ext").rglob("*.pyx"))
        ],
        build_dir="build/sanitized" if SANITIZE else "build/cython",
        nthreads=os.cpu_count() if multiprocessing.get_start_method() == "fork" else 0,
        compiler_directives={
            "language_level": 3,
            "boundscheck": SANITIZE,
            "initializedcheck": SANITIZE,
            "wraparound": False,
            "cdivision": True,
            "cpow": True,
            "auto_pickle": False,
        },
    ),
)
