"""The training step.

For an orthogonal weight X with gradient G it is four lines. That `Update` is `OrthogonalUpdate`, in
built_in/orthogonal.py. A `Bucket` is a few parameters that are stepped together.

    r = G − X(XᵀG + GᵀX)/2            `Update.direction`
    Y = Adam's step from X along r    `Bucket.step`
    h = YᵀY − I                       `Update.measure`
    X = Y − ½Yh                       `Update.correct`, which first shortens a step that is too long

In general r = ∇f − Jᵀλ for the least-squares multipliers λ, and the correction is about −J⁺h. That
follows the paper's orthogonal split ∇ₓL_β(x, λ(x)) = r + 2βJᵀh, which is the gradient of Fletcher's
penalty g up to O(‖h‖). The paper's complexity theorem does not cover this step.
"""

from __future__ import annotations

from .guard import Guard
from .plan import Plan


def take_step(plan: Plan, guard: Guard) -> None:
    """Take one step from ``.grad``. No weight or state is written until every check has passed."""
    if guard.checks_start:
        plan.scales.load(plan.context.state, may_read=guard.may_read)
    gradients = plan.unconstrained_gradients()
    for estimate in plan.stochastic:
        gradients |= estimate.direction(plan.gradients(estimate.term, gradients))
    r = {u: u.direction(plan.gradients(u.term, gradients), guard) for u in plan.immediate}
    for deferred in plan.deferred:  # To save memory, their r is computed only in their bucket.
        deferred.check(guard)
    guard.check(plan.checksums)  # A gradient that is NaN or inf ends the step here.

    with plan.moving():
        for bucket in plan.buckets:
            r |= {u: u.direction(plan.gradients(u.term, {}), guard) for u in bucket.deferred}
            for update in bucket.updates:
                update.begin(guard)
            for estimate in plan.stochastic:
                estimate.begin()
            bucket.step(gradients, r, guard.is_skipped)
            for estimate in plan.stochastic:
                estimate.correct(guard)
            for update, size in zip(bucket.updates, guard.read(bucket.measure()), strict=True):
                update.correct(size, guard)
            bucket.round_master_weights()
    if guard.checks_start:
        plan.scales.save(plan.context.state, guard.restored)
