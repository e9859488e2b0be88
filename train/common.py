"""The training loop that the pipelines share."""

from __future__ import annotations

import io
import json
import logging
import os
import signal
import sys
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NoReturn

import hydra
import lightning
import torch
import wandb
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.utilities.exceptions import SIGTERMException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

import nnmpc_torch as nm
from nnmpc_torch.plants import Pendulum

PLANT = Pendulum()


class Learner(lightning.LightningModule):
    """Lowers `loss`, a mean over a batch of start states, by the layer's free parameters."""

    def __init__(
        self, layer: nm.MPCLayer, loss: Callable[[Tensor], Tensor], rate: float, seed: int
    ) -> None:
        super().__init__()
        self.layer, self.loss, self._rate = layer, loss, rate
        self.generator = torch.Generator().manual_seed(seed)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        loss = self.loss(batch[0])
        self.log("loss", loss, prog_bar=True)
        return loss.log()  # so that one learning rate suits costs of any size

    def configure_optimizers(self) -> Any:
        free = [parameter for parameter in self.parameters() if parameter.requires_grad]
        optimiser = torch.optim.Adam(free, self._rate)
        epochs = self.trainer.max_epochs or 1
        return [optimiser], [torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs)]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["generator"] = self.generator.get_state()  # so that a resumed run shuffles alike

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.generator.set_state(checkpoint["generator"])


def closed_loop_cost(config: DictConfig, layer: nm.MPCLayer, starts: Tensor) -> Tensor:
    """The mean cost on the true plant. A loop that finds no plan is an error, not a saving."""
    x, u = list(config.target.x), list(config.target.u)
    loops = nm.rollout(layer, PLANT, starts, x, u, config.steps)
    if not loops.ok.all():
        raise nm.InfeasibleError("A closed loop found no plan. Make the state limits soft.")
    Q = starts.new_tensor(list(config.Q))
    state_cost = (loops.states[:, 1:] - starts.new_tensor(x)).square() @ Q
    input_cost = config.R * (loops.inputs - starts.new_tensor(u)).square().sum(-1)
    return (state_cost + input_cost).sum(-1).mean()


def fit(
    config: DictConfig,
    layer: nm.MPCLayer,
    loss: Callable[[Tensor], Tensor],
    **peers: Callable[[Tensor], Tensor],
) -> None:
    """Train, and report `loss` before and after, and each of `peers`, on unseen starts."""
    learner = Learner(layer, loss, config.learning_rate, config.seed)
    resume = checked_checkpoint(config.resume, learner)
    shape = 2, config.starts, 2
    noise = 2 * torch.rand(shape, generator=learner.generator, dtype=torch.float64) - 1
    seen, unseen = noise * noise.new_tensor([0.3, 0.7]) + noise.new_tensor([0.5, 0.0])
    with logged_run(config) as run:
        with torch.no_grad():
            results = {name: f(unseen).item() for name, f in {**peers, "before": loss}.items()}
        trainer = train(config, run, learner, seen, resume)
        with torch.no_grad():
            results["after"] = loss(unseen).item()
        report(run, trainer, layer, results)


def output_folder() -> Path:
    return Path(HydraConfig.get().runtime.output_dir)


@contextmanager
def logged_run(config: DictConfig) -> Iterator[Any]:
    """A W&B run, which is marked as failed unless the block finishes."""
    settings: Any = OmegaConf.to_container(config, resolve=True)
    run, failed = _start_wandb(settings, output_folder()), True
    try:
        yield run
        failed = False
    finally:
        run.finish(exit_code=int(failed))


def train(
    config: DictConfig,
    run: Any,
    learner: Learner,
    starts: Tensor,
    resume: str | None,
    *callbacks: lightning.Callback,
    clip: float | None = None,
) -> lightning.Trainer:
    """Train on batches of `starts`. `clip` caps the norm of each gradient."""
    folder = output_folder()
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=config.epochs,
        logger=WandbLogger(experiment=run),
        log_every_n_steps=1,
        callbacks=[*callbacks, ModelCheckpoint(folder, "last", enable_version_counter=False)],
        enable_model_summary=False,
        gradient_clip_val=clip,
    )
    loader = DataLoader(
        TensorDataset(starts), config.batch_size, shuffle=True, generator=learner.generator
    )
    with suppress(SIGTERMException):  # which would exit with status 0
        trainer.fit(learner, loader, ckpt_path=resume, weights_only=True)
    if trainer.received_sigterm:
        exit_on_sigterm(folder / "last.ckpt" if (folder / "last.ckpt").exists() else resume)
    return trainer


def exit_on_sigterm(last: Path | str | None) -> NoReturn:
    remedy = f"To go on, add resume={last}" if last else "No epoch was finished."
    print(f"SIGTERM stopped the training, so there is no model. {remedy}", file=sys.stderr)
    sys.exit(128 + signal.SIGTERM)


def report(
    run: Any, trainer: lightning.Trainer, layer: nm.MPCLayer, results: dict[str, float]
) -> None:
    """Write the run's files, and show `results` here and in W&B."""
    folder = output_folder()
    run.summary.update(results)
    trainer.save_checkpoint(folder / "layer.ckpt")
    layer.model.save(folder / "model.pt")
    scratch = folder / "metrics.json.part"
    scratch.write_text(json.dumps({"format_version": 1, **results}, indent=2))
    scratch.replace(folder / "metrics.json")
    print(*(f"{name:14}{value:.5g}" for name, value in results.items()), folder, sep="\n")


def checked_checkpoint(resume: object, learner: Learner) -> str | None:
    if resume is None:
        return None
    path = str(resume)
    try:
        with zipfile.ZipFile(path) as archive:
            # Torch reads no checksums, and makes up the values of a record marked as a folder.
            marked = any(record.external_attr for record in archive.infolist())
            if marked or archive.testzip() is not None:
                raise ValueError("it is damaged")
        content = torch.load(path, weights_only=True)
        shapes = [
            {name: value.shape for name, value in state.items()}
            for state in (content["state_dict"], learner.state_dict())
        ]
        if shapes[0] != shapes[1] or "generator" not in content:
            raise ValueError("it is from another pipeline or model")
    except Exception as error:  # damage shows as any of many unrelated types
        raise nm.FileFormatError(
            f"Cannot resume from {path} ({error}). Leave out resume= to start afresh."
        ) from error
    return path


def _start_wandb(settings: dict[str, Any], folder: Path) -> Any:
    options = dict(settings["wandb"])
    # W&B takes only text here, where YAML makes a number of `${seed}`.
    for key in ("project", "entity", "name", "group", "job_type", "notes", "id"):
        if options.get(key) is not None:
            options[key] = str(options[key])
    if (tags := options.get("tags")) is not None:
        options["tags"] = [str(tag) for tag in (tags if isinstance(tags, list) else [tags])]
    try:
        return wandb.init(**options, dir=folder, config=settings, settings={"silent": True})
    except (wandb.Error, ValueError, TypeError) as error:
        raise nm.InvalidInputError(f"W&B did not start; check the wandb keys. {error}") from error


def launch(name: str, pipeline: Callable[[DictConfig], None]) -> None:
    """Run `pipeline` as a Hydra app on `conf/<name>.yaml`."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    os.environ["HYDRA_FULL_ERROR"] = "1"
    if isinstance(sys.stdout, io.TextIOWrapper):  # its code page may lack a path's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")
    try:
        hydra.main(str(Path(__file__).resolve().parent / "conf"), name, version_base="1.3")(
            pipeline
        )()
    except (nm.NNMPCError, HydraException, OmegaConfBaseException) as error:
        sys.exit(str(error))
