import dense
import pytest
import torch
from torch import nn
from transformers import BertConfig, BertModel, GPT2Config, GPT2Model

from torch_relunmd.nn import AttentionRecorder

TOKENS = torch.arange(40).view(2, 20)
SIZES = {"vocab_size": 50, "hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}


@pytest.mark.parametrize("training", [True, False])
def test_torchs_attention_is_recorded_without_changing_the_outputs(training):
    torch.manual_seed(0)
    layer = nn.TransformerEncoderLayer(16, 4, 32, 0.2, nn.ReLU(), batch_first=True).train(training)
    x = dense.gaussian(3, 20, 16).float()
    with torch.random.fork_rng(), torch.no_grad():
        plain = layer(x)
    chosen = [nn.MultiheadAttention, "activation"]
    with AttentionRecorder(layer, chosen, nbytes=2000, samples=2) as recorder, torch.no_grad():
        torch.testing.assert_close(layer(x), plain)
        layer(2 * x)
    layer.eval()(x)
    assert (recorder.steps, recorder.layers) == ([0, 1], ["self_attn", "activation"])
    wanted = layer.self_attn(*[2 * x] * 3, average_attn_weights=False)[1].detach()
    assert dense.relative_error(recorder.get(1, "self_attn", 3, sample=1), wanted[1, 3]) < 1e-3
    assert recorder.get(0, 0).shape == (4, 20, 20)
    assert recorder.get(0, "activation", 0).shape == (20, 32)
    assert torch.backends.mha.get_fastpath_enabled()


@pytest.mark.parametrize(
    "build",
    [
        lambda: GPT2Model(GPT2Config(**SIZES, bos_token_id=0, eos_token_id=0)),
        lambda: BertModel(BertConfig(**SIZES, intermediate_size=16)),
    ],
)
def test_hugging_face_attention_is_recorded(build):
    net = build().eval()
    before = net.config._attn_implementation
    with AttentionRecorder(net, nbytes=800) as recorder:
        net(TOKENS)
    assert net.config._attn_implementation == before
    net.set_attn_implementation("eager")
    wanted = net(TOKENS, output_attentions=True).attentions
    assert len(recorder.layers) == 2
    assert recorder.nbytes <= 4 * 800
    assert dense.relative_error(recorder.get(0, 1), wanted[1][0].detach()) < 1e-3


def test_what_is_absent_is_named():
    net = nn.Sequential(nn.Linear(4, 4), nn.ReLU())
    with pytest.raises(ValueError, match="No layer matches"):
        AttentionRecorder(net)
    with AttentionRecorder(net, nn.ReLU) as recorder:
        net(torch.ones(3, 4))
    for place, cause in ((1, 0, 0), "Step 1"), ((0, "0", 0), "no '0'"), ((0, 0, 1), "no head 1"):
        with pytest.raises(LookupError, match=cause):
            recorder.get(*place)
