"""Watch a network run. A ``Tracer`` tells listeners of each module's call and each operation."""

from .batches import Forward
from .calibration import LayerInputs, evaluating, not_finite, run_calibration
from .events import Call, Listener, Operation, tensors_in
from .padding import real_tokens
from .tracer import Tracer, is_torchs_own

__all__ = [
    "Call",
    "Forward",
    "LayerInputs",
    "Listener",
    "Operation",
    "Tracer",
    "evaluating",
    "is_torchs_own",
    "not_finite",
    "real_tokens",
    "run_calibration",
    "tensors_in",
]
