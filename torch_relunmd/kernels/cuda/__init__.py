"""The back end for CUDA, written in Triton."""
