import pytest

from torch_relunmd.callbacks.frameworks import Callback, framework

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore:::pytorch_lightning")


@pytest.mark.parametrize("name", ["lightning.pytorch", "pytorch_lightning"])
def test_either_trainer_takes_the_callback_for_its_own(name):
    package = pytest.importorskip(name)

    class Trainer(package.Trainer):
        pass

    callback = Callback()
    for callbacks in callback, [callback, Callback()]:
        trainer = Trainer(accelerator="cpu", callbacks=callbacks, logger=False)
        assert callback in trainer.callbacks
    assert framework(trainer) is package
    assert framework(package.LightningModule()) is package
