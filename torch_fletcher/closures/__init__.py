"""The calls that take a closure: a solver's ``step``, ``solve``, ``certify`` and ``eigenstep``."""
