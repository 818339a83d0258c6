"""Compute only those units of a ReLU that a thin product picks."""
