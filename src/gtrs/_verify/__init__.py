"""`verify`: a rigorous enclosure of the optimum, which shares no code with the engines.

exact, matrices, functions     rational arithmetic, and the problem's functions in it
ordering, forming, cholesky    definiteness in floating point, with every error bounded
whitening, banded, rational    the same for ill-conditioned matrices, and for singular ones
dependence, plane              redundant rows, and points that meet the rows exactly
problem, hints                 the caller's data, and what the result suggests
lower, relaxations, ascent     the lower end: the Lagrangian's minimum, at the best multiplier
inequalities                   the multipliers of bounds and A_ub
upper                          the upper end: a feasible point or ray
enclosure, tolerance, verdict  the order of the attempts, and the judgement of the claim
"""
