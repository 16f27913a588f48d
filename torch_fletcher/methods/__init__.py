"""The step of each solver method. The paper's is in ``gradient_eigenstep`` and ``penalty``."""
