"""Training: constrained steps from ``.grad``, around a base optimizer such as Adam or SGD.

Begin with step.py, which is the whole step. Each constraint does its part of it in an `Update`:

- built_in/ has those that need no autograd. orthogonal.py is for `Stiefel` and `Sphere`.
- callables/ has those that differentiate the user's code, for equations and for inequalities.
- averaged/ has the constraints that hold on average: stochastic callables, and ``lagrangian``.

variants.py has those of a user's subclass that overrides a part of the step.

guard.py says what happens on a NaN, and when the host may read from the device. plan.py sorts the
parameters into buckets, and trainer.py keeps what lasts from one step to the next.
"""
