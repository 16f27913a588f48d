"""The solvers, what watches over them, and the one loop that runs them."""
