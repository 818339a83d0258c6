"""A small LightningModule. Run as a script, it is one of two DDP processes."""

import sys
import time
import warnings
from datetime import timedelta
from pathlib import Path

import dense
import lightning as L
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_relunmd as nmd
from torch_relunmd.callbacks.trainer import from_first_process

X = dense.gaussian(64, 20).float()
DATA = TensorDataset(X, X[:, :8].sin())


class Net(L.LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.body = nn.Sequential(nn.Linear(20, 40), nn.ReLU(), nn.Linear(40, 8))

    def forward(self, x):
        return self.body(x)

    def training_step(self, batch):
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("loss", self.training_step(batch), sync_dist=True)

    def configure_optimizers(self):
        weights, biases = (
            [getattr(self.body[i], name) for i in (0, 2)] for name in ("weight", "bias")
        )
        if not all(weight.is_leaf for weight in weights):
            weights = [p for name, p in self.named_parameters() if "bias" not in name]
        optimizer = torch.optim.AdamW([{"params": weights}, {"params": biases, "lr": 0.02}], 0.01)
        schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.97)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def fit(*callbacks, net=None, epochs=4, ckpt_path=None, **options):
    net = net or Net()
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    saving = any(isinstance(callback, L.pytorch.callbacks.Checkpoint) for callback in callbacks)
    trainer = L.Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        callbacks=list(callbacks),
        enable_checkpointing=saving,
        **quiet | options,
    )
    trainer.fit(net, DataLoader(DATA, 16), DataLoader(DATA, 32), ckpt_path=ckpt_path)
    return net, trainer


def every_epoch(folder, **options):
    return L.pytorch.callbacks.ModelCheckpoint(folder, "{epoch}", save_top_k=-1, **options)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, found = Path(sys.argv[1]), {}
    torch.set_num_threads(1)
    for name, start in ("unbroken", None), ("resumed", folder / "unbroken" / "epoch=1.ckpt"):
        callback = nmd.callbacks.NMDCompression(0.3, epoch=1, stages=2, calibration=[X])
        parallel = {"strategy": "ddp", "devices": 2, "use_distributed_sampler": True}
        net, trainer = fit(callback, every_epoch(folder / name), ckpt_path=start, **parallel)
        found[name] = {key: p.detach() for key, p in net.named_parameters()}
    metrics = nmd.metrics.RelativeError().to(torch.bfloat16), nmd.metrics.SupportF1()
    for metric in metrics:
        for part in X.split(25) if trainer.global_rank else ():
            metric.update(part.relu(), part)
    found["metrics"] = [metric.compute() for metric in metrics]
    for budget in 0.3, 0.3 + trainer.global_rank / 4:  # each process with weights of its own
        torch.manual_seed(trainer.global_rank)
        nmd.nn.compress(layer := nn.Sequential(nn.Linear(20, 4)), budget, effort=0)
        try:
            found["replica"] = nn.parallel.DistributedDataParallel(layer)(X).detach()
        except ValueError as error:
            found["refusal"] = torch.tensor("differently compressed" in str(error))
    torch.distributed.barrier()
    torch.distributed.distributed_c10d._set_pg_timeout(timedelta(seconds=0.2))
    found["waited"] = from_first_process(trainer, "Sleeping", lambda: time.sleep(1) or (X,))[0]
    torch.save(found, folder / f"{trainer.global_rank}.pt")
    torch.distributed.destroy_process_group()
