/* With GCC, setup.py precompiles this header and includes it first. It only shortens the build. */

#define PY_SSIZE_T_CLEAN /* as Cython's own code begins */
#include <Python.h>

/* Cython puts this on the long functions that set a module up. They run once, at its import. */
#define CYTHON_SMALL_CODE __attribute__((cold, optimize("O0")))
