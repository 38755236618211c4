# The kernels of the paper's algorithm, whose drivers are in Python.
