"""Import this, and ``from_pretrained`` opens the folders of compressed models."""

from .extras import optional_module

_quantizers = optional_module("transformers.quantizers", "transformers", "transformers")

from .nn.pretrained import METHOD, NMDConfig, NMDQuantizer  # noqa: E402

if METHOD not in _quantizers.auto.AUTO_QUANTIZER_MAPPING:
    _quantizers.register_quantization_config(METHOD)(NMDConfig)
    _quantizers.register_quantizer(METHOD)(NMDQuantizer)

__all__: list[str] = []
