"""`ipsjax bench`: the traced paths beside plain JAX, on the user's own device."""
