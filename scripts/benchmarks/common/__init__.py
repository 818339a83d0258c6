"""What the benchmarks share: the harness, generated matrices, rivals and published figures."""
