"""Terms: constraints applied to parameters, with their values, derivatives and restoration."""
