"""A nonconvex step on a 3-D mesh, with PETSc's matrices and multigrid.

    mpiexec -n 2 python examples/petsc_mesh.py [nodes along a side]

The Allen-Cahn energy has the Hessian K + (3u^2 - 1) / width^2, for the Laplacian K. Where u is near
0 that is indefinite. We minimise its quadratic model in a ball of the norm of K, which means the
same on every mesh, as the Euclidean norm does not.
"""

import sys

import numpy as np
from petsc4py import PETSc

import gtrs.mpi

SIDE = int(sys.argv[1]) if len(sys.argv) > 1 else 31
WIDTH, RADIUS = 0.1, 0.5
h = 1 / (SIDE + 1)

# Each rank assembles its own rows of the seven-point Laplacian on the unit cube.
u = PETSc.Vec().createMPI(SIDE**3)
rows = np.arange(*u.getOwnershipRange())
place = np.array(np.unravel_index(rows, (SIDE,) * 3))
steps = np.array([-(SIDE**2), -SIDE, -1, 0, 1, SIDE, SIDE**2])
present = np.vstack([place > 0, np.ones(len(rows), bool), place[::-1] < SIDE - 1]).T
K = PETSc.Mat().createAIJ(
    (u.getSizes(),) * 2,
    csr=(
        np.r_[0, present.sum(axis=1).cumsum()].astype(PETSc.IntType),
        (rows[:, None] + steps)[present].astype(PETSc.IntType),
        np.broadcast_to(np.where(steps == 0, 6 * h, -h), present.shape)[present],
    ),
)

x, y, z = (place + 1) * h
u.array[:] = 0.3 * np.sin(np.pi * x) * np.sin(2 * np.pi * y) * np.sin(np.pi * z) + 0.1 * x * y * z
gradient, curvature = K * u, u.duplicate()
gradient.array[:] += h**3 * (u.array**3 - u.array) / WIDTH**2
curvature.array[:] = h**3 * (3 * u.array**2 - 1) / WIDTH**2
H = K.copy()
H.setDiagonal(curvature, PETSc.InsertMode.ADD_VALUES)

# H + gamma K is (1 + gamma) K plus a bounded term, so one V-cycle for K serves every gamma.
multigrid = PETSc.PC().create()
multigrid.setType("gamg")
multigrid.setOperators(K)
multigrid.setUp()

problem = H, gradient, 0.0, K, None, -(RADIUS**2)
plain = gtrs.mpi.solve(*problem)
result = gtrs.mpi.solve(*problem, preconditioner=multigrid)
for name, each in (("no preconditioner", plain), ("multigrid", result)):
    PETSc.Sys.Print(
        f"{name:>17}: {each.status}, value {each.fun:.9f}, multiplier {each.multiplier:.5f}, "
        f"{each.nit} iterations, {each.nmatvec} products"
    )

step = u.duplicate()
step.array[:] = result.x
residual = H * step + result.multiplier * (K * step) + gradient
assert result.success and plain.success
assert abs(step.dot(K * step) - RADIUS**2) < 1e-12
assert residual.norm() < 1e-3 * gradient.norm()
assert abs(result.fun - plain.fun) < 2e-9 * abs(plain.fun)
assert result.nmatvec < plain.nmatvec
