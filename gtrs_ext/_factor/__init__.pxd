# Factorisations of A0 + gamma A1: one interface, its back ends, and when to use one.
