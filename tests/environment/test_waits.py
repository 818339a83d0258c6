"""How often solvers and packing make the host wait, counted on the simulated device."""

import json
from pathlib import Path

import dense
import pytest

CASES = {
    "plain": {},
    "mask, ceiling and l2": {"mask": True, "ceiling": 9, "l2": 0.01},
    "learned offset": {"offset": "learn"},
    "symmetric": {"symmetric": True},
    "symmetric with a learned offset": {"symmetric": True, "offset": "learn"},
    "signed": {"signed": True},
}


@pytest.fixture(scope="module")
def waits():
    code = f"""
        import json, dense, torch
        from environment import limited_device
        import torch_relunmd as nmd

        def each_step(step):
            counts = []
            for _ in range(45):
                limited_device.WAITS.clear()
                step()
                counts.append(len(limited_device.WAITS))
            return counts

        X, found = dense.sparse_noise(30, 30), {{}}
        for name, options in {CASES}.items():
            known = dense.random_mask(30, 30) if options.pop("mask", None) else None
            with limited_device.simulated() as device:
                on_device = (X + X.T).float().to(device)
                model = nmd.decompose(on_device, 3, mask=known, max_iter=0, **options).model
                l2 = options.get("l2", 0)
                solver = nmd.optim.ScaledLBFGS(model, on_device, mask=known, l2=l2)
                points = solver.points(model._scaled(solver.target))
                found[name] = each_step(lambda: next(points)), each_step(solver.step)
        maps = dense.gaussian(2, 48, 48).float().softmax(2)
        net = torch.nn.Sequential(torch.nn.Identity())
        with limited_device.simulated() as device:
            maps = maps.to(device)
            limited_device.WAITS.clear()
            nmd.pack(maps, 2000)
            found["pack"] = len(limited_device.WAITS)
            limited_device.WAITS.clear()
            with nmd.nn.AttentionRecorder(net, "0", nbytes=1000) as recorder:
                net(maps[None])
            found["record"] = len(limited_device.WAITS), recorder.get(0, 0).shape
        print(json.dumps(found))
    """
    return json.loads(dense.run_python(code, cwd=Path(__file__).parents[1]))


def usual(counts):
    """The others step back in their line search, or invert matrices on the CPU."""
    return sorted(counts)[2 * len(counts) // 3]


@pytest.mark.parametrize("case", CASES)
def test_a_usual_step_waits_at_most_twice(waits, case):
    in_a_fit, by_hand = map(usual, waits[case])
    learns_offset = "offset" in case or case == "signed"
    assert in_a_fit == 1 + learns_offset
    assert by_hand == in_a_fit + 1  # to see whether anything else has changed the model


def test_small_matrices_are_packed_on_the_cpu(waits):
    assert waits["pack"] < 100  # each part of the result is a copy to the device
    assert waits["record"] == [2, [2, 48, 48]]
