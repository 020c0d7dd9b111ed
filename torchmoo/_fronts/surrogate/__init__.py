"""The front search for costly functions: ask and tell, guided by a surrogate model."""
