"""Where Cython finds our public declarations."""

from pathlib import Path

import gtrs_ext


def get_include() -> str:
    """The folder for ``cythonize(include_path=...)``, so that ``gtrs_ext.api`` can be cimported."""
    return str(Path(gtrs_ext.__file__).resolve().parent.parent)
