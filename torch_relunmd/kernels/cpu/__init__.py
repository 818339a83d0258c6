"""The back end that calls the compiled kernel, and skips entries that are safely below zero."""
