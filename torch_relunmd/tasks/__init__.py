"""Whole tasks, each in one call."""

from .clustering import Clustering, cluster
from .comparison import Compression, compress
from .completion import Completion, complete_low_rank
from .distances import DistanceCompletion, complete_distances
from .embedding import Embedding, embed
from .graphs import similarity_graph
from .rank_choice import RankChoice, choose_rank

__all__ = [
    "Clustering",
    "Completion",
    "Compression",
    "DistanceCompletion",
    "Embedding",
    "RankChoice",
    "choose_rank",
    "cluster",
    "complete_distances",
    "complete_low_rank",
    "compress",
    "embed",
    "similarity_graph",
]
