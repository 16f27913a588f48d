"""Training: constrained steps from ``.grad``, around a base optimizer such as Adam or SGD.

With the Lagrangian f − λᵀh and the Jacobian J of h, a training step (step.py) does this:

1. Compute the multipliers λ and the tangent gradient r = ∇f − Jᵀλ.
2. Let the base optimizer step along r, as if r were the gradient.
3. Shorten that step if it ends too far from the region C = {x : ‖h(x)‖ ≤ R}, where R is ``radius``.
4. Correct towards h = 0 by a normal step, which is about −J⁺h.

Each kind of constraint has an `Update`, whose `project` computes λ and whose `finish` does 3 and 4:
orthogonal.py for `Stiefel` and `Sphere`, nonlinear.py with linear_solvers.py for a callable,
and inequalities.py. projected.py, for bounds and balls, replaces 3 and 4 by a projection.
capturable.py runs the same four with no read from the device.

averaged/ has the constraints that hold on average. A stochastic callable keeps a running mean of λ.
``optimizer.lagrangian`` adds −λᵀh to the loss instead, so that autograd does 1, and it has no 3 or
4. Its λ comes from `Feedback.update`, after each step.
"""
