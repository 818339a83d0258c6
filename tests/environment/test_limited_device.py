"""Everything runs on a device without float64 or factorisations, such as Apple's MPS."""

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

        outcomes = {}
        for name, use in uses.USES.items():
            with limited_device.simulated() as device:
                found = use(device)
                home, found = found[-1].device.type, [own.detach().cpu() for own in found]
            pairs = zip(found, use("cpu"))  # the CPU's may end with gradients
            misses = [(a.double() - b.double()).norm() / b.double().norm() for a, b in pairs]
            outcomes[name] = home, torch.stack(misses).max().item()
        print(json.dumps(outcomes))
    """
    return json.loads(dense.run_python(code, cwd=Path(__file__).parents[1]))


@pytest.mark.parametrize("use", uses.USES)
def test_results_are_the_cpus_and_stay_on_the_device_unless_they_are_float64(outcomes, use):
    home, miss = outcomes[use]
    assert home == ("cpu" if use in _IN_FLOAT64 else "privateuseone")
    assert miss < 1e-3
