"""Where Cython finds our public declarations."""

from pathlib import Path

import gtrs_ext


def get_include() -> str:
    """The folder that Cython must search to cimport ``gtrs_ext.api``.

    Returns
    -------
    str
        For ``cythonize(..., include_path=[gtrs.get_include()])``.

    Examples
    --------
    >>> import pathlib
    >>> import gtrs
    >>> pathlib.Path(gtrs.get_include(), "gtrs_ext", "api.pxd").exists()
    True
    """
    return str(Path(gtrs_ext.__file__).resolve().parent.parent)
