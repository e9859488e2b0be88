"""Everything that a run tells: to the terminal, its folder, its report and W&B."""

from __future__ import annotations

import base64
import csv
import io
import json
import math
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jinja2
import wandb
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from matplotlib.figure import Figure

from nnmpc_torch.app.config.keys import Config
from nnmpc_torch.app.config.settings import as_list, text
from nnmpc_torch.app.reports import glossary
from nnmpc_torch.errors import InvalidInputError, NNMPCError
from nnmpc_torch.support.checks import check_choice
from nnmpc_torch.support.files import atomic_path

_FORMAT_VERSION = 1
_WARNING = "Warning: "
# A spreadsheet that splits on semicolons or tabs ignores our quotes. So a cell may start after
# either, or after a line break, and is run if it then starts like a formula.
_BEFORE_FORMULA = re.compile(r'(^|[;\t\n\r\v\f\x85\u2028\u2029])(?=[\s"]*[-=+@－＝＋＠])')


class Report:
    """The notes, metrics, figures and tables of a run. `close` writes and prints them."""

    def __init__(self, title: str, folder: Path, config: Config, run: wandb.Run) -> None:
        self.folder = folder
        self.metrics: dict[str, Any] = {}
        self._title, self._config, self._run = title, config, run
        self._parts: list[dict[str, object]] = []
        self._notes: list[str] = []
        self._opening: dict[str, list[str]] = {}
        self._verdict: list[str] = []
        self._is_good = True
        self.on_the_model = False  # whether the loop's metrics were measured on the model itself

    def log(self, values: dict[str, float]) -> None:
        """Add one point to W&B's curves."""
        self._run.log(values)

    def note(self, text: str) -> None:
        if text not in self._notes:
            self._notes.append(text)

    def warn(self, text: str) -> None:
        self.note(_WARNING + text)

    def tell(self, heading: str, sentences: Sequence[str]) -> None:
        """Add to the account that opens the report."""
        if sentences:
            self._opening.setdefault(heading, []).extend(sentences)

    def judge(self, sentence: str, *, is_good: bool = True) -> None:
        """Add to the verdict."""
        self._verdict.append(sentence)
        self._is_good &= is_good

    def figure(self, key: str, caption: str, figure: Figure) -> None:
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=110)
        self._parts.append(
            {"key": key, "caption": caption, "image": base64.b64encode(image.getvalue()).decode()}
        )
        with atomic_path(self.folder / "plots" / f"{key}.png") as scratch:
            scratch.write_bytes(image.getvalue())
        self._run.log({key: wandb.Image(str(self.folder / "plots" / f"{key}.png"))})

    def table(
        self,
        key: str,
        caption: str,
        columns: list[str],
        rows: Sequence[Sequence[object]],
        *,
        quiet: bool = False,
    ) -> None:
        """Add a short table, and print it too unless it is `quiet`."""
        shown = [[_show(value) for value in row] for row in rows]
        self._parts.append({"key": key, "caption": caption, "columns": columns, "rows": shown})
        self._run.log({key: wandb.Table(columns=list(columns), data=list(rows))})
        if quiet:
            return
        widths = [max(map(len, cells)) for cells in zip(columns, *shown, strict=True)]
        print(caption)
        for row in (columns, *shown):
            print("".join(f"  {cell:>{width}}" for cell, width in zip(row, widths, strict=True)))

    def csv(self, key: str, columns: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
        with (
            atomic_path(self.folder / f"{key}.csv") as scratch,
            scratch.open("w", newline="", encoding="utf-8") as file,
        ):
            csv.writer(file).writerows(map(_inert, row) for row in (columns, *rows))
        self._run.log(
            {key: wandb.Table(columns=list(columns), data=list(rows[: wandb.Table.MAX_ROWS]))}
        )

    def artifact(self, kind: str, path: Path) -> None:
        artifact = wandb.Artifact(kind, type=kind)
        artifact.add_file(str(path), policy="immutable", skip_cache=True)
        self._run.log_artifact(artifact)

    def close(self, error: str | None) -> None:
        metrics = {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in self.metrics.items()
        }
        self._run.summary.update(metrics)
        warned = [note.removeprefix(_WARNING) for note in self._notes if note.startswith(_WARNING)]
        told = [sentence for sentences in self._opening.values() for sentence in sentences]
        stored = {"format_version": _FORMAT_VERSION, **metrics}
        if warned:
            stored["warnings"] = warned
        if error:
            stored["error"] = error
        shown = {name: _show(value) for name, value in self.metrics.items()}
        pages = jinja2.Environment(
            loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True
        )
        html = pages.get_template("report.html").render(
            title=self._title,
            error=error,
            verdict=self._verdict,
            is_good=self._is_good,
            warnings=warned,
            opening=self._opening,
            notes=[n for n in self._notes if n not in told and not n.startswith(_WARNING)],
            metrics=shown,
            glossary=glossary,
            on_the_model=self.on_the_model,
            parts=self._parts,
            config=yaml.safe_dump(self._config, allow_unicode=True, sort_keys=False),
        )
        for name, page in (("metrics.json", json.dumps(stored, indent=2)), ("report.html", html)):
            with atomic_path(self.folder / name) as scratch:
                scratch.write_text(page + "\n", encoding="utf-8", errors="backslashreplace")
        for name, value in shown.items():
            meaning = glossary.metric(name).name
            if self.on_the_model and name in glossary.OF_THE_LOOP:
                meaning += " (on the model itself)"
            print(f"{name:24}{value:11} {meaning}")
        for line in (*self._notes, *self._verdict):
            print(line)
        print(f"{'Failed. ' if error else ''}Report: {self.folder / 'report.html'}")


@contextmanager
def open_report(title: str, config: Config) -> Iterator[Report]:
    """Open a report and a W&B run for the present Hydra job, and close both however it ends."""
    hydra, options = HydraConfig.get(), _wandb_options(config["wandb"])
    folder, group = Path(hydra.runtime.output_dir), options["group"]
    if group is None and hydra.mode == RunMode.MULTIRUN:
        group = "-".join(folder.parent.parts[-2:])
    if check_choice(options["mode"], "wandb.mode", ("offline", "online", "disabled")) != "online":
        os.environ["WANDB_ERROR_REPORTING"] = "false"
    try:
        run = wandb.init(
            **options | {"group": group},
            job_type=title.split()[-1],
            config=config,
            dir=folder,
            reinit="create_new",
            settings=wandb.Settings(silent=True, console="off", x_disable_stats=True),
        )
    except (wandb.Error, ValueError) as error:
        remedy = "Or set wandb.mode=offline." if options["mode"] == "online" else "Mend that key."
        raise InvalidInputError(f"W&B did not start: {error} {remedy}") from error
    report, failure = Report(title, folder, config, run), None
    try:
        yield report
    except SystemExit as error:  # Python exits without a word
        failure = str(error)
        print(f"nnmpc: {failure}", file=sys.stderr)
        raise
    except BaseException as error:
        failure = str(error) if isinstance(error, NNMPCError) else repr(error)
        raise
    finally:
        try:
            report.close(failure)
        finally:
            run.finish(exit_code=int(failure is not None))
            wandb.teardown()  # an offline run's file is whole only after this


def _wandb_options(given: Config) -> Config:
    """Convert the options to text, since YAML makes a number of `${seed}` or of 2024."""
    options = dict(given)
    for key in ("project", "entity", "name", "group"):
        options[key] = None if given[key] is None else text(given[key], f"wandb.{key}")
    tags = [] if given["tags"] is None else as_list(given["tags"])
    return options | {"tags": [text(tag, "Each of wandb.tags") for tag in tags]}


def _inert(cell: object) -> object:
    """Escape whatever a spreadsheet would run as a formula."""
    return _BEFORE_FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell


def _show(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(_show, value))
    return f"{value:.4g}" if isinstance(value, float) else str(value)
