"""Recordings are saved, written as they go, read as transformers' maps, and drawn."""

import copy
import gc
import os
import pickle
import subprocess
import sys
import tracemalloc

import dense
import matplotlib.pyplot as plt
import pytest
import torch
import transformers
from torch import nn
from torch.testing import assert_close

import torch_relunmd as nmd
from torch_relunmd.cli import main
from torch_relunmd.nn import AttentionRecorder

IDS = torch.arange(24).view(2, 12)
SIZES = {"vocab_size": 50, "bos_token_id": 0, "eos_token_id": 0, "pad_token_id": 0}


def words(ids):
    return [f"Ġw{number}" for number in ids]


def block(heads=2, units=16, batch_first=True):
    torch.manual_seed(0)
    return nn.TransformerEncoderLayer(8, heads, units, 0, nn.ReLU(), batch_first=batch_first)


def contents(recording):
    return [
        (step, name, recording.tokens(step, name), recording.get(step, name).tolist())
        for step in recording.steps
        for name in recording.layers
    ]


@pytest.fixture(scope="module")
def gpt():
    torch.manual_seed(0)
    config = transformers.GPT2Config(n_embd=16, n_layer=3, n_head=2, initializer_range=0.3, **SIZES)
    return transformers.GPT2LMHeadModel(config).eval().requires_grad_(False)


@pytest.fixture(scope="module")
def run(gpt):
    """A prompt and two cached tokens; and the prompt's true maps."""
    with AttentionRecorder(gpt, samples=2, tokenizer=words) as recorder:
        options = {"min_new_tokens": 3, "max_new_tokens": 3, "attention_mask": IDS >= 0}
        gpt.generate(IDS, prefix_allowed_tokens_fn=lambda _, ids: [18 + len(ids)], **options)
    gpt.set_attn_implementation("eager")
    return recorder, gpt(IDS, output_attentions=True).attentions


def test_a_recording_comes_back_with_its_names_steps_and_tokens(run, tmp_path):
    nmd.save(run[0], tmp_path / "run")
    nmd.save(loaded := nmd.load(tmp_path / "run"), tmp_path / "again")
    assert isinstance(loaded, nmd.io.Recording)
    assert (loaded.steps, loaded.layers[2]) == ([0, 1, 2], "transformer.h.2.attn")
    assert (loaded.tokens(0, sample=1), loaded.tokens(2)) == (words(range(12, 24)), ["Ġw31"])
    assert loaded.nbytes == run[0].nbytes
    for other in loaded, nmd.load(tmp_path / "again"), pickle.loads(pickle.dumps(loaded)):
        assert contents(other) == contents(run[0])
    assert nmd.load(tmp_path / "run", device="meta").get(0, 0).is_meta


@pytest.mark.parametrize(("nbytes", "steps"), [(512, 6), (2048, 1)])
def test_the_file_is_within_a_tenth_of_the_budget(tmp_path, nbytes, steps):
    with AttentionRecorder(net := block(heads=4), nbytes=nbytes) as recorder:
        for step in range(steps):
            net(3 * dense.gaussian(1, 96, 8, seed=step).float())
    nmd.save(recorder, tmp_path / "run")
    assert recorder.nbytes < (tmp_path / "run").stat().st_size < 1.1 * 4 * steps * nbytes


def test_pickled_records_do_not_hold_the_network():
    with AttentionRecorder(net := block(units=20_000), nbytes=256, effort=0) as recorder:
        for _ in range(4):
            net(torch.randn(1, 16, 8))
        during = copy.deepcopy(recorder)
    assert len(pickle.dumps(recorder)) < recorder.nbytes + 1500
    assert contents(during) == contents(pickle.loads(pickle.dumps(recorder))) == contents(recorder)
    with pytest.raises(ValueError, match="has no network"), during:
        pass


def test_an_unused_recorder_travels_with_its_network():
    net, recorder = pickle.loads(pickle.dumps((net := block(), AttentionRecorder(net))))
    with recorder:
        net(torch.ones(1, 3, 8))
    assert recorder.steps == [0]


def test_what_takes_models_refuses_a_recording(run, tmp_path, capsys):
    nmd.save(run[0], tmp_path / "run")
    assert main(["info", str(tmp_path / "run")]) == 1
    assert "holds a recording" in capsys.readouterr().err
    with pytest.raises(ValueError, match="takes no labels"):
        nmd.save(run[0], tmp_path / "run", row_labels=["a"])
    with pytest.raises(IsADirectoryError, match="without recorded steps"):
        nmd.load(tmp_path)


def test_a_folder_holds_what_memory_would_and_is_added_to(tmp_path):
    net, x = nn.Sequential(block(), block()), torch.randn(1, 6, 8)
    for _ in range(2):
        with AttentionRecorder(net, folder=tmp_path / "a" / "b") as written:
            net(x), net.forward(2 * x)  # the second step comes in parts
    with AttentionRecorder(net) as held:
        net(x), net(2 * x), net(x), net(2 * x)
    nmd.save(written, tmp_path / "whole")
    loaded = nmd.load(tmp_path / "a" / "b"), nmd.load(tmp_path / "whole")
    for other in written, *loaded, pickle.loads(pickle.dumps(written)):
        assert contents(other) == contents(held)
    (path := tmp_path / "a/b/step-2.safetensors").write_bytes(path.read_bytes()[:-1] + b"?")
    with pytest.raises(ValueError, match=r"step-2\.safetensors is damaged"):
        loaded[0].get(2, 0)
    assert torch.equal(loaded[0].get(3, 1), held.get(3, 1))


def test_a_run_that_writes_as_it_goes_does_not_grow(tmp_path):
    def held_after(steps):
        for _ in range(steps):
            net(x)
        gc.collect(1)
        return tracemalloc.get_traced_memory()[0]

    net, x = block(), torch.randn(1, 100, 8)
    with AttentionRecorder(net, folder=tmp_path) as recorder:
        held_after(1)
        tracemalloc.start()
        try:
            first, last = held_after(2), held_after(12)
        finally:
            tracemalloc.stop()
    assert last - first < 0.2 * recorder.nbytes


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_kill_loses_only_the_step_that_was_being_written(tmp_path):
    code = """if True:
        import os, sys, torch, torch_relunmd as nmd
        net = torch.nn.MultiheadAttention(4, 1)
        with nmd.nn.AttentionRecorder(net, folder=sys.argv[1]):
            for tokens in 2, 3, 4:
                if tokens == 4:
                    os.fsync = lambda _: os.kill(os.getpid(), 9)
                net(*torch.ones(3, tokens, 4))
    """
    assert subprocess.run([sys.executable, "-c", code, tmp_path]).returncode == -9
    assert nmd.load(tmp_path).steps == [0, 1]
    assert_close(nmd.load(tmp_path).get(1, 0), torch.full((1, 3, 3), 1 / 3), atol=1e-3, rtol=0)
    with AttentionRecorder(net := block(), folder=tmp_path) as recorder:
        net(torch.ones(1, 5, 8))
    assert (recorder.steps, len(list(tmp_path.iterdir()))) == ([0, 1, 2], 3)


def test_attentions_are_those_of_transformers(run):
    recorder, wanted = run
    assert type(recorder.attentions(0)) is tuple
    assert_close(recorder.attentions(0), wanted, atol=5e-4, rtol=0)
    assert_close(recorder.attentions(0, layers=[2], sample=1), [wanted[2][1:]], atol=5e-4, rtol=0)
    assert recorder.attentions(2)[0].shape == (2, 2, 1, 14)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_bertviz_takes_them(run):
    view = pytest.importorskip("bertviz").head_view
    page = view(run[0].attentions(0, sample=1), run[0].tokens(0, sample=1), html_action="return")
    assert "w23" in page.data


def test_rollout_is_the_product_of_the_layers_with_their_residuals(run):
    recorder, maps = run
    first, second, third = ((layer.mean(1) + torch.eye(12)) / 2 for layer in maps)
    assert_close(recorder.rollout(0), third @ second @ first, atol=5e-4, rtol=0)
    assert_close(
        recorder.rollout(0, layers=[0, 1], sample=1)[0], second[1] @ first[1], atol=5e-4, rtol=0
    )
    with pytest.raises(ValueError, match="has 1×13 maps"):
        recorder.rollout(1)


def test_activations_are_no_attentions():
    with AttentionRecorder(net := block(), ["self_attn", "activation"], effort=0) as recorder:
        net(torch.randn(1, 16, 8))
    assert len(recorder.attentions(0)) == 1
    with AttentionRecorder(net, "activation", effort=0) as recorder:
        net(torch.randn(1, 16, 8))
    with pytest.raises(ValueError, match="no attention"):
        recorder.rollout(0)


@pytest.mark.parametrize(
    ("batch_first", "ids", "wanted"),
    [
        (True, IDS, [*range(12, 24)]),
        (False, IDS.T, [*range(12, 24)]),
        (True, IDS[:, :2], [12, 13]),
        (False, IDS[:, :2], None),  # nothing shows which axis is which
    ],
)
def test_ids_are_kept_whichever_axis_comes_first(batch_first, ids, wanted):
    net = nn.Sequential(nn.Embedding(24, 8), block(batch_first=batch_first))
    with AttentionRecorder(net, samples=2) as recorder:
        net(ids)
    assert recorder.tokens(0, sample=1) == wanted


def test_ids_are_found_within_a_batch_and_labels_are_not_taken_for_them():
    class Net(nn.Sequential):
        def forward(self, batch):
            return self[1](self[0](batch["ids"]) if "ids" in batch else batch["x"])

    with AttentionRecorder(net := Net(nn.Embedding(24, 8), block())) as recorder:
        net({"labels": IDS.flip(1), "ids": IDS}), net({"labels": IDS, "x": torch.ones(2, 12, 8)})
    assert (recorder.tokens(0), recorder.tokens(1)) == ([*range(12)], None)


def test_an_encoder_and_its_decoder_each_keep_their_tokens():
    config = transformers.T5Config(d_model=8, d_kv=4, d_ff=8, num_layers=1, num_heads=2, **SIZES)
    with AttentionRecorder(net := transformers.T5Model(config).eval()) as recorder:
        net(input_ids=IDS[:1], decoder_input_ids=IDS[1:])
    assert [recorder.tokens(0, layer)[0] for layer in recorder.layers] == [0, 12, 12]
    with pytest.raises(TypeError, match="tokenizer must"):
        AttentionRecorder(net, tokenizer="t5-small")


def texts(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


@pytest.fixture
def draw():
    yield nmd.plot.attention
    plt.close("all")


def test_the_picture_has_each_head_with_its_tokens(run, draw):
    recorder, maps = run
    first, second, _ = (figure := draw(recorder, 0, 1, sample=1)).axes
    assert figure.get_suptitle() == "transformer.h.1.attn, step 0"
    assert texts(first.yaxis) == texts(second.xaxis) == [f"w{n}" for n in range(12, 24)]
    assert_close(torch.tensor(second.images[0].get_array()), maps[1][1, 1], atol=5e-4, rtol=0)


def test_given_tokens_label_the_keys_of_a_cache_as_they_are(run, draw):
    labels = ["$_^$", *"abcdefghijkl"]
    figure = draw(run[0], 1, 0, labels, heads=1)
    figure.canvas.draw()
    assert (texts(figure.axes[0].xaxis), texts(figure.axes[0].yaxis)) == (labels, ["w30"])
    with pytest.raises(ValueError, match="each of the 13 keys"):
        draw(run[0], 1, 0, labels[1:])


def test_a_long_sequence_shows_its_peaks_and_a_few_labels(draw):
    with AttentionRecorder(net := block(heads=1), nbytes=2000) as recorder:
        net(9 * torch.randn(1, 250, 8))
    panel = draw(recorder, 0, 0, range(250)).axes[0]
    assert panel.images[0].get_array().sum() >= recorder.get(0, 0).sum() / 4
    assert texts(panel.xaxis)[:2] == ["0 (0)", "20 (20)"]
