"""Everything runs within the limits of other devices: Apple's MPS, and deterministic CUDA."""

import json
from pathlib import Path

import dense
import pytest
from environment import uses

_IN_FLOAT64 = "measures", "completion", "distances"


@pytest.fixture(scope="module")
def outcomes():
    code = """
        import json, torch
        from environment import limited_device, uses

        with limited_device.simulated() as device:
            x = torch.ones(3, 3).to(device)
            x.long().cumsum(0), x.median(), x.cumsum(0), x.median(1), x.kthvalue(2)
        outcomes = {"planted": limited_device.NONDETERMINISTIC.copy()}
        for name, use in uses.USES.items():
            limited_device.NONDETERMINISTIC.clear()
            with limited_device.simulated() as device:
                found = use(device)
                home, found = found[-1].device.type, [tensor.detach().cpu() for tensor in found]
            pairs = zip(found, use("cpu"))  # the CPU's may end with gradients
            misses = [(a.double() - b.double()).norm() / b.double().norm() for a, b in pairs]
            refused = sorted(set(limited_device.NONDETERMINISTIC))
            outcomes[name] = home, torch.stack(misses).max().item(), refused
        print(json.dumps(outcomes))
    """
    return json.loads(dense.run_python(code, cwd=Path(__file__).parents[1]))


@pytest.mark.parametrize("use", uses.USES)
def test_results_are_the_cpus_and_stay_on_the_device_unless_they_are_float64(outcomes, use):
    home, miss, _ = outcomes[use]
    assert home == ("cpu" if use in _IN_FLOAT64 else "privateuseone")
    assert miss < 1e-3


def test_the_device_tells_which_operations_are_nondeterministic(outcomes):
    assert outcomes["planted"] == ["cumsum", "median", "kthvalue"]


@pytest.mark.parametrize("use", uses.USES)
def test_no_operation_is_one_that_deterministic_cuda_refuses(outcomes, use):
    assert outcomes[use][2] == []
