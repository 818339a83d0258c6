"""One file for each way to spend the bytes. Each gives candidates; the lowest loss wins."""
