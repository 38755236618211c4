"""The compiled kernels and engines of gtrs. Only `api.pxd` is public."""

from pkgutil import extend_path

# In a checkout this source folder shadows the installed one, which holds the compiled modules.
# The subfolders have no __init__.py, so that their two copies are merged in the same way.
__path__ = extend_path(__path__, __name__)
