"""The pieces of a step that several solvers share."""
