"""Builds every .pyx in gtrs_ext. GTRS_SANITIZE=1 adds bounds checks and the sanitizers."""

import gc
import importlib.util
import multiprocessing
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SANITIZE = os.environ.get("GTRS_SANITIZE") == "1"
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=undefined"]
MACROS = [("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")]
MACROS += [("GTRS_SANITIZE", "1")] if SANITIZE else []
GENERATED = Path("build/sanitized" if SANITIZE else "build/cython")
HEADERS = sorted(Path("gtrs_ext").rglob("*.h"))
THREADS = "gtrs_ext._core.threads"  # the only module that includes the headers team*.h

# These modules call Python and the kernels, and have no hot loop of their own. They get -O1, which
# compiles much sooner. The rest get -O3, as must all that a tiny dense solve passes through.
WITHOUT_HOT_LOOPS = {
    "gtrs_ext": "api",
    "gtrs_ext._core": "history kinds units",
    "gtrs_ext._factor": "factor schedule",
    "gtrs_ext._gate": "messages",
    "gtrs_ext._iterative": "problem",
    "gtrs_ext._krylov": "conjugate eigenpair ritz",
    "gtrs_ext._matrix": "distributed maps matrix_sum projected",
    "gtrs_ext._minimax": "iterate",
    "gtrs_ext._subspace": (
        "centre certificate engine null_space preconditioning proofs solver stalls unbounded"
    ),
}


class Build(build_ext):
    """Chooses flags for the compiler at hand, which may build for another system."""

    def build_extensions(self) -> None:
        if self.compiler.compiler_type != "msvc":
            for extension in self.extensions:
                extension.extra_compile_args = self.compiler_flags(extension.name)
                extension.extra_link_args = self.linker_flags(extension.name)
            version = subprocess.check_output([*self.compiler.compiler_so, "--version"])
            if b"Free Software Foundation" in version and not SANITIZE:
                self.precompile_prelude()
        super().build_extensions()

    def compiler_flags(self, name: str) -> list[str]:
        package, _, module = name.rpartition(".")
        level = "-O1" if module in WITHOUT_HOT_LOOPS.get(package, "").split() else "-O3"
        flags = ["-O1", "-g", *SANITIZERS] if SANITIZE else [level, "-g0"]
        return [*flags, "-fno-math-errno", "-fno-wrapv", "-Wno-psabi"]

    def linker_flags(self, name: str) -> list[str]:
        flags = [*SANITIZERS] if SANITIZE else []
        if self.plat_name.startswith(("win", "mingw")):
            flags.append("-static-libgcc")  # Python would not find MinGW's own DLL
        elif "linux" in self.plat_name:
            flags.append("-Wl,--no-as-needed")  # auditwheel refuses a module that names no libc
            flags += ["-pthread", "-ldl"] if name == THREADS else []
        elif name == THREADS:
            flags.append("-pthread")
        return flags

    def precompile_prelude(self) -> None:
        """Once for each level of optimisation, since GCC would take the level from the header."""
        common = [f"-I{folder}" for folder in self.compiler.include_dirs]
        common += [f"-D{name}={value}" for name, value in MACROS]
        for flags in {tuple(extension.extra_compile_args) for extension in self.extensions}:
            (folder := Path(self.build_temp, f"prelude{flags[0]}")).mkdir(
                parents=True, exist_ok=True
            )
            header = str(shutil.copy("gtrs_ext/_core/prelude.h", folder))
            command = [*self.compiler.compiler_so, *common, *flags, "-c", header]
            subprocess.run([*command, "-o", f"{header}.gch"], check=True)
            for extension in self.extensions:
                if tuple(extension.extra_compile_args) == flags:
                    extension.extra_compile_args += ["-include", header]

    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or os.cpu_count()

    def run(self) -> None:
        if self.inplace:  # pip's folder is temporary, and the next build should find these modules
            self.build_lib = str(GENERATED / "modules")
        translate(self.extensions)
        super().run()


def extension_for(source: Path) -> Extension:
    name = ".".join(source.with_suffix("").parts)
    return Extension(
        name,
        [source.as_posix()],
        include_dirs=["gtrs_ext/_core", np.get_include()],
        depends=[h.as_posix() for h in HEADERS if name == THREADS or not h.name.startswith("team")],
        define_macros=MACROS,
    )


def declare_blas_integer() -> None:
    """Write the file that _linalg/blas.pxd cimports. Before SciPy 1.18 the type is always int."""
    scipy = Path(importlib.util.find_spec("scipy").origin).parent
    is_named = "blas_int" in (scipy / "linalg" / "cython_blas.pxd").read_text()
    line = "from scipy.linalg.cython_blas cimport blas_int" if is_named else "ctypedef int blas_int"
    file = GENERATED / "scipy_integer.pxd"
    if not file.exists() or file.read_text() != f"{line}\n":
        GENERATED.mkdir(parents=True, exist_ok=True)
        file.write_text(f"{line}\n")


def discard_stale_c() -> None:
    """Cython misses changes to this file, and those behind `from package cimport module`."""
    settings = Path("setup.py").stat().st_mtime
    declarations = max(file.stat().st_mtime for file in Path("gtrs_ext").rglob("*.pxd"))
    for source in Path("gtrs_ext").rglob("*.pyx"):
        names = re.findall(r"^from ([\w.]+) cimport", source.read_text("utf-8"), re.M)
        is_untracked = any(Path(*name.split(".")).is_dir() for name in names)
        changed = max(settings, declarations) if is_untracked else settings
        file = GENERATED / source.with_suffix(".c")
        if file.exists() and file.stat().st_mtime < changed:
            file.unlink()


def translate(extensions: list[Extension]) -> None:
    """Give each extension its C file. Only a build does this, so that pip's queries are quick."""
    declare_blas_integer()
    discard_stale_c()
    gc.set_threshold(200_000)  # Cython would spend a sixth of its time looking for garbage
    translated = cythonize(
        extensions,
        build_dir=str(GENERATED),
        include_path=[".", str(GENERATED)],
        nthreads=os.cpu_count() if multiprocessing.get_start_method() == "fork" else 0,
        compiler_directives={
            "language_level": 3,
            "boundscheck": SANITIZE,
            "initializedcheck": SANITIZE,
            "wraparound": False,
            "cdivision": True,
            "cpow": True,
            "auto_pickle": False,
            "binding": False,  # or each module compiles its own copy of Cython's function type
            "emit_code_comments": SANITIZE,
        },
    )
    sources = {extension.name: extension.sources for extension in translated}
    for extension in extensions:
        extension.sources = sources[extension.name]


setup(
    cmdclass={"build_ext": Build},
    ext_modules=[extension_for(source) for source in sorted(Path("gtrs_ext").rglob("*.pyx"))],
)
