"""One reader for each kind of file that may hold a matrix; ``detection`` chooses among them."""
