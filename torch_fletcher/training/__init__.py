"""The split step, which trains from ``.grad`` alone."""
