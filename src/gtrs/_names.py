"""A pickle names a function or class by its module, so public ones take their public module's."""

import inspect
import sys

# Release 0.1 pickled functions and methods by their private modules. These have moved since; the
# others (_approx, _batch, _include, _minimize, _solve and _trs) must stay where they are.
RELEASED_PATHS = {
    "gtrs": "gtrs._quadratic",
    "gtrs.paper": "gtrs._subroutines",
    "gtrs.plot": "gtrs._pictures",
}


def publish(module_name: str) -> None:
    """Make the functions in a module's ``__all__`` pickle as that module's."""
    module = sys.modules[module_name]
    for name in module.__all__:
        if inspect.isfunction(member := getattr(module, name)):
            member.__module__ = module_name
    if module_name in RELEASED_PATHS:
        sys.modules[RELEASED_PATHS[module_name]] = module
