"""``save_pretrained`` and ``from_pretrained``. It needs transformers, so it is imported when met.

Transformers loads the dense tensors, and for each packed weight an empty marker, which thereby
gets the weight's device and dtype. The packed layers then take the markers' places.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from transformers.modeling_utils import remove_tied_weights_from_state_dict
from transformers.quantizers.base import HfQuantizer
from transformers.utils.quantization_config import QuantizationConfigMixin

from .compression.api import decompress
from .folder_format import folder_metadata, read_shards
from .layers.experts import dense_name, unstacked
from .replacing import packed_layers_in, refuse_offloaded, replace_layers
from .serialization import check_finite, matrix_states, stored_layers

METHOD = "torch_relunmd"
_CHANGED = "all_tied_weights_keys", "_tied_weights_keys", "_weight_conversions"


class NMDConfig(QuantizationConfigMixin):
    """It only names the method, since the tensors describe themselves."""

    def __init__(self, **_: object) -> None:
        self.quant_method = METHOD  # type: ignore[assignment]


class NMDQuantizer(HfQuantizer):
    requires_calibration = True  # so that transformers refuses to apply it to a dense folder
    is_trainable = is_qat_trainable = is_compileable = True

    def __init__(self, quantization_config: NMDConfig, **options: Any) -> None:
        super().__init__(quantization_config, **options)
        self.displaced: dict[str, Any] = {}  # the model's attributes while it was dense
        self._state: dict[str, Tensor] = {}  # these serve while it loads
        self._markers: dict[str, tuple[torch.Size, int]] = {}  # the weight's shape and packed bytes
        self._origin, self._has_models_names = "", False

    def is_serializable(self) -> bool:
        return True

    def get_state_dict_and_metadata(self, model: Any) -> tuple[dict[str, Tensor], dict[str, str]]:
        state = model.state_dict()
        if model._hf_peft_config_loaded:  # only its adapter is saved
            return state, {}
        refuse_offloaded(model, "save")
        check_finite(model)
        firsts: dict[nn.Module, str] = {}
        aliases: dict[str, str] = {}
        keys, layers = matrix_states(state), {*packed_layers_in(model).values()}
        for key, layer in model.named_modules(remove_duplicate=False):
            is_packed = layer in layers and key in keys
            if is_packed and (first := firsts.setdefault(layer.matrix, key)) != key:
                aliases |= {f"{key}.matrix.{part}": f"{first}.matrix.{part}" for part in keys[key]}
        # The checksum must be of what is written, so leave out here what transformers would.
        for name in [*aliases, *(model._keys_to_ignore_on_save or ())]:
            state.pop(name, None)
        state = remove_tied_weights_from_state_dict(state, model)
        return state, folder_metadata(state, aliases)

    def _process_model_before_weight_loading(self, model: Any, **options: Any) -> None:
        files = options.get("checkpoint_files")
        if not files or not all(str(file).endswith(".safetensors") for file in files):
            raise ValueError("A compressed model loads only from the folder of its safetensors.")
        self._origin = str(Path(files[0]).parent)
        stored, self._has_models_names = read_shards(files)
        held = dict(model.named_parameters(remove_duplicate=False))
        # The folder may be that of the model with a head, or without one.
        prefix, weights = f"{model.base_model_prefix}.", matrix_states(stored)

        def spellings(name: str) -> tuple[str, ...]:
            return name, name.removeprefix(prefix), prefix + name

        for pair in [*model.all_tied_weights_keys.items()]:
            names = [name.removesuffix(".weight") for name in pair]
            if packed := [key for name in names for key in spellings(name) if key in weights]:
                absent = [n for n in names if stored.keys().isdisjoint(spellings(f"{n}.weight"))]
                weights |= dict.fromkeys(absent, weights[packed[0]])
                if not absent:  # the folder says whether they are tied
                    del model.all_tied_weights_keys[pair[0]]
        for key, parts in weights.items():
            for name in spellings(key):
                if (marker := dense_name(f"{name}.weight")) in held:
                    self._state |= {f"{name}.matrix.{part}": t for part, t in parts.items()}
                    nbytes = sum(part.nbytes for part in parts.values())
                    nbytes += self._markers.get(marker, (0, 0))[1]  # of the other experts
                    self._markers[marker] = held[marker].shape, nbytes
                    break
        ignored = model._keys_to_ignore_on_load_unexpected or ()
        model._keys_to_ignore_on_load_unexpected = {*ignored, r"\.matrix\.", r"\.unstacked\."}
        model.initialize_weights = partial(self._initialize_weights, model)

    def _initialize_weights(self, model: Any) -> None:
        """It and the tying after it read the weights' shapes, so each marker takes its weight's."""
        del model.initialize_weights
        for name, (shape, _) in self._markers.items():
            if not (marker := model.get_parameter(name)).numel():
                self._state[name], marker.data = marker.data, marker.new_zeros(()).expand(shape)
        model.initialize_weights()

    def update_weight_conversions(self, conversions: Any, model: Any = None) -> Any:
        return [] if self._has_models_names else conversions

    def param_needs_quantization(self, model: Any, param_name: str, **_: Any) -> bool:
        return param_name in self._markers

    def param_element_size(self, model: Any, param_name: str, param: Tensor) -> float:
        if param_name not in self._markers:
            return param.element_size()
        return self._markers[param_name][1] / param.numel()

    def _process_model_after_weight_loading(self, model: Any, **_: Any) -> Any:
        refuse_offloaded(model, "load a compressed model")
        (state, self._state), (markers, self._markers) = (self._state, {}), (self._markers, {})
        stand_ins: dict[object, nn.Parameter] = {}
        state = {name: model.get_parameter(name) for name in markers} | state
        with torch.inference_mode(False), torch.no_grad():
            for name, (shape, _nbytes) in markers.items():
                marker = state[name]
                owner, _dot, attribute = name.rpartition(".")
                weight = nn.Parameter(marker.new_zeros(()).expand(shape))  # of one number
                tie = id(state.get(f"{owner}.matrix.layout", marker))
                setattr(model.get_submodule(owner), attribute, stand_ins.setdefault(tie, weight))
            with unstacked(model, state):
                replace_layers(model, stored_layers(model, state, self._origin))
        model.is_quantized = False  # or it would refuse half() and float(), which these layers take
        return model

    def _dequantize(self, model: Any, dtype: Any = None) -> Any:
        decompress(model)
        return model if dtype is None else model.to(dtype)


def follow_layers(models: Iterable[Any]) -> None:
    """Tell each model whether it has packed layers, so that it saves and ties as it should."""
    is_packed = {model: bool(packed_layers_in(model)) for model in models}
    for model in sorted(is_packed, key=is_packed.__getitem__):  # some share their config
        if (quantizer := vars(model).get("hf_quantizer")) is None and is_packed[model]:
            quantizer = model.hf_quantizer = NMDQuantizer(NMDConfig())
        if not isinstance(quantizer, NMDQuantizer):
            continue
        if not is_packed[model]:
            quantizer.remove_quantization_config(model)  # type: ignore[no-untyped-call]
        for name in _CHANGED if quantizer.displaced else ():
            vars(model).pop(name, None)
        vars(model).update(quantizer.displaced)
        if not is_packed[model]:
            continue
        held = dict(model.named_parameters(remove_duplicate=False))
        ties = {a: b for a, b in model.all_tied_weights_keys.items() if a in held and b in held}
        # Packed layers share their matrix, and their tensors are saved under the model's own names.
        quantizer.displaced = {name: vars(model)[name] for name in _CHANGED if name in vars(model)}
        vars(model).update(zip(_CHANGED, (ties, ties, []), strict=True))
        model.config.quantization_config = quantizer.quantization_config.to_dict()
