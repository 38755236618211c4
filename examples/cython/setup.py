"""Build with `python setup.py build_ext --inplace`. It needs gtrs, Cython and setuptools."""

import sys

from Cython.Build import cythonize
from setuptools import Extension, setup

import gtrs

# For this project's own prange, which runs on one thread without it. gtrs itself needs no flags.
openmp = ["-fopenmp"] if sys.platform == "linux" else []

setup(
    name="downstream",
    py_modules=[],
    ext_modules=cythonize(
        Extension(
            "downstream", ["downstream.pyx"], extra_compile_args=openmp, extra_link_args=openmp
        ),
        include_path=[gtrs.get_include()],
    ),
)
