"""The approximation space V(t), section 4.1 of the paper.

- `integrator` solves the equations for the basis, (4.6), with `truncation`, `rank` and `symplectic`.
- `evolving` gives that basis at any time, and `cache` shares its steps among sessions.
- `snapshots` gives a basis from stored simulations instead.
- `source` is the interface of both, and `frame` is what they return.
"""
