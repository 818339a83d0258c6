"""Dense float64 formulas that the tests hold the package against, and small inputs."""

import subprocess
import sys
import textwrap

import torch


def gaussian(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(*shape, generator=generator, dtype=torch.float64)


def planted(m=40, n=30, rank=3, seed=0, offset=0.0):
    """max(0, WH + offset) and its factors."""
    W, H = gaussian(m, rank, seed=seed), gaussian(rank, n, seed=seed + 1000)
    return (W @ H + offset).relu(), W, H


def planted_symmetric(n=40, rank=3, seed=0, offset=0.0):
    U = gaussian(n, rank, seed=seed)
    return (U @ U.T + offset).relu(), U


def sparse_noise(m=30, n=24, seed=0, threshold=0.5):
    """A sparse matrix without structure, which no low rank fits exactly."""
    return (gaussian(m, n, seed=seed + 2000) - threshold).relu()


def random_mask(m, n, known=0.8, seed=0):
    return torch.rand(m, n, generator=torch.Generator().manual_seed(seed + 3000)) < known


def project(theta, X, known=None):
    Z = torch.where(X > 0, X, theta.clamp(max=0))
    return Z if known is None else torch.where(known, Z, theta)


def latent_loss(theta, X, known=None):
    return (theta - project(theta, X, known)).square().sum()


def true_loss(theta, X, known=None):
    miss = theta.relu() - X
    return (miss if known is None else miss[known]).square().sum()


def relative_error(fitted, X, known=None):
    fitted, X = fitted.detach().double(), X.double()
    if known is not None:
        fitted, X = fitted[known], X[known]
    return float((fitted - X).norm() / X.norm())


def truncated_svd(Z, rank):
    U, values, Vh = torch.linalg.svd(Z, full_matrices=False)
    return U[:, :rank] * values[:rank] @ Vh[:rank]


def run_python(code, **options):
    """Run ``code`` in a new interpreter, and return what it prints."""
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


class LargestTensor(torch.utils._python_dispatch.TorchDispatchMode):
    """Records the most entries in any dense tensor that torch allocates."""

    def __init__(self, views=True, floats=False):
        super().__init__()
        self.entries, self._views, self._floats = 0, views, floats

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if function.is_view and not self._views:
            return result
        for value in result if isinstance(result, tuple | list) else [result]:
            if isinstance(value, torch.Tensor) and value.layout == torch.strided:
                is_exempt = value.is_meta or (self._floats and not value.is_floating_point())
                stored = 0 if is_exempt else value.untyped_storage().nbytes()
                self.entries = max(self.entries, stored // value.element_size())
        return result
