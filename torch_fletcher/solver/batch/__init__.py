"""Newton's method on a batch: the barrier path and then the face, for all members in step.

It is the plain course of `Limited` and `Newton`, with one trial in each pass and none of their
rescues. A member that needs one leaves the batch, and the single solver takes it up. Nothing that
is decided for one member depends on another.
"""
