"""A simulated device with the limits of Apple's MPS: no float64, and no factorisations.

Its tensors hold their numbers on the CPU, and refuse to meet a CPU tensor, as a real device's do.
It takes torch's one slot for a custom device for good, so use it in a process of its own.
"""

import contextlib
import re

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend()
DEVICE = torch.device("privateuseone:0")
_MISSING = re.compile(r"_?linalg_(?!vector_norm)|cholesky|special_erfcx")
# Each operation that would make the host wait for a real device.
WAITS = []
_READING = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
# Each operation that CUDA refuses under deterministic algorithms, in some torch that we support.
NONDETERMINISTIC = []
_REFUSED = {
    "cumsum": lambda x, *_, dtype=None: (dtype or x.dtype).is_floating_point,
    "median": lambda x, *dim: bool(dim),
    "nanmedian": lambda x, *dim: bool(dim),
    "bincount": lambda x, weights=None, *_: weights is not None,
    "scatter_reduce": lambda *args, **_: "prod" in args[4:],
    **dict.fromkeys(("kthvalue", "histc", "put"), lambda *_, **__: True),
}
_MIXING = {"copy_", "_to_copy", "index", "index_put_", "_index_put_impl_"}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        if held.dtype == torch.float64:
            raise TypeError("This device has no float64.")
        strided = held.layout == torch.strided
        shape = (
            {"strides": held.stride(), "storage_offset": held.storage_offset()} if strided else {}
        )
        tensor = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, layout=held.layout, device=DEVICE, **shape
        )
        tensor.held = held
        return tensor

    def tolist(self):
        WAITS.append("tolist")
        return self.held.tolist()

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


def _run(function, args, kwargs):
    name = function.overloadpacket.__name__
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    given = {id(leaf.held): leaf for leaf in tensors if isinstance(leaf, OnDevice)}
    wanted = kwargs.get("device")
    stays = bool(given) if wanted is None else wanted.type == DEVICE.type
    if not (given or stays):
        return function(*args, **kwargs)
    if _MISSING.match(name):
        raise NotImplementedError(f"This device has no {name}.")
    if (is_refused := _REFUSED.get(name.rstrip("_"))) and is_refused(*args, **kwargs):
        NONDETERMINISTIC.append(name)
    foreign = [leaf for leaf in tensors if not isinstance(leaf, OnDevice)]
    if given and name not in _MIXING and any(leaf.ndim for leaf in foreign):
        raise RuntimeError(f"{name} got tensors on two devices.")
    crosses = name in ("copy_", "_to_copy") and (bool(foreign) or not stays)
    if crosses or _READING & set(function.tags):
        WAITS.append(name)
    if wanted is not None:
        kwargs = kwargs | {"device": torch.device("cpu")}
    args, kwargs = tree_map(lambda leaf: getattr(leaf, "held", leaf), (args, kwargs))
    given |= {id(leaf): leaf for leaf in foreign}

    def wrapped(leaf):
        if not (stays and isinstance(leaf, torch.Tensor)):
            return leaf
        return given[id(leaf)] if id(leaf) in given else OnDevice(leaf)

    return tree_map(wrapped, function(*args, **kwargs))


class _Operations(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


class _Constructors(TorchFunctionMode):
    """Torch makes tensors from Python's numbers below the dispatcher."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor and isinstance(args[0], OnDevice):
            return args[0].held.new_tensor(*args[1:], **kwargs).to(DEVICE)
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            if isinstance(args[0], OnDevice):
                return args[0].to(kwargs.get("dtype"))
            return function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        if function is torch.Tensor.__setitem__ and isinstance(args[0], OnDevice):
            args = *args[:2], torch.as_tensor(args[2], dtype=args[0].dtype)
        return function(*args, **kwargs)


@contextlib.contextmanager
def simulated():
    with _Operations(), _Constructors():
        yield DEVICE
