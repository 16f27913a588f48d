"""Newton's method on a batch: the barrier method and then a working set, for all members at once.

It follows ``solver/inequalities.py`` and `Newton`, with one trial step in each pass and no
recovery. A member that needs recovery leaves the batch for the single-problem solver. Nothing that
is decided for one member depends on another.
"""
