"""Figures from Gillis, Porcelli and Seraghiti (arXiv 2503.23832) and Wang (arXiv 2503.16846)."""

SOLVERS = "bcd", "ebcd", "3b", "naive", "anmd", "em"

# Relative error in % after 120 s. MNIST there has 10,000 images.
COMPRESSION = {
    "phantom": (5.1, 4.1, 4.3, 5.4, 4.5, 5.6),
    "satellite": (14.0, 13.6, 13.7, 14.4, 14.0, 14.8),
    "trec11": (27.4, 26.5, 26.5, 27.2, 26.3, 31.1),
    "mycielskian10": (0.37, 0.05, 0.06, 0.53, 0.06, 3.6),
    "lock1074": (0.3, 0.001, 0.001, 1.5, 0.006, 66.7),
    "beaconfd": (20.6, 20.4, 20.0, 20.9, 20.7, 26.8),
    "mnist5k": (12.4, 11.8, 11.6, 12.5, 11.7, 13.2),
    "fmnist10k": (9.7, 9.3, 9.3, 9.7, 9.2, 9.9),
}

COMPLETION_SECONDS = dict(zip(SOLVERS, (7.92, 0.90, 1.95, 22.0, 6.37, 26.7), strict=True))
COMPLETION_STEPS = {"ebcd": 122, "3b": 69}  # of the authors' code

# For (size, planted rank, share) and each rank: the errors of AAPB and APB.
SYMMETRIC = {
    (500, 10, 0.0): {10: (8.6e-5, 9.8e-5), 12: (9.9e-5, 2.4e-3)},
    (500, 10, 0.1): {70: (0.15, 0.16), 120: (0.12, 0.14)},
    (1000, 20, 0.05): {90: (0.14, 0.16), 150: (0.094, 0.13)},
    (1000, 20, 0.08): {150: (0.13, 0.18), 200: (0.11, 0.18)},
}

# The rank, and the errors of AAPB and of symmetric NMF.
GRAPHS = {"orl": (40, 0.16, 0.21), "coil20": (20, 0.35, 0.43)}

# The threshold, and the lowest and highest rank.
EMBEDDING = {"k1b": (0.17, 25, 125), "hitech": (0.08, 75, 175)}
