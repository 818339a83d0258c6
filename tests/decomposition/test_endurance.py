import sys
from concurrent.futures import ThreadPoolExecutor

import dense
import pytest
import torch

import torch_relunmd as nmd


def test_two_fits_in_two_threads_do_not_disturb_each_other(back_end):
    def fit(seed):
        return nmd.decompose(
            dense.sparse_noise(300, 250, seed).float(), 8, seed=seed, max_iter=60
        ).model()

    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(fit, range(2)))
    torch.testing.assert_close(together, [fit(0), fit(1)], rtol=0, atol=0)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_stays_flat_over_ten_thousand_steps():
    grown = dense.run_python("""
        import torch, torch_relunmd as nmd
        X = (torch.randn(60, 50, generator=torch.Generator().manual_seed(0)) - 0.5).relu()
        solver = nmd.optim.ScaledLBFGS(nmd.ReLUNMD(X.shape, 4, seed=0), X)
        pages = []
        for steps in 1000, 10_000:
            for _ in range(steps):
                solver.step()
            pages.append(int(open("/proc/self/statm").read().split()[1]))
        print(pages[1] - pages[0])
    """)
    assert int(grown) < 500
