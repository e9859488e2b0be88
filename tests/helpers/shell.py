"""Run commands as a user does, and read what they leave."""

import io
import json
import logging
import os
import shlex
import struct
import subprocess
import sys
import warnings
from contextlib import chdir, redirect_stdout
from pathlib import Path
from unittest.mock import patch

import torch
from wandb.proto.wandb_internal_pb2 import Record

from nnmpc_torch.app import cli
from tests.helpers import ROOT

QUICK = "network.hidden=[12] train.epochs=4 evaluate.map=0"


def environment(folder):
    return os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": str(ROOT),
        "OMP_NUM_THREADS": "1",
        "WANDB_DATA_DIR": str(folder / "wandb-data"),
    }


def shell(command, folder, succeeds=True):
    done = subprocess.run(
        ["bash", "-ec", command],
        cwd=folder,
        env=environment(folder),
        capture_output=True,
        text=True,
    )
    assert (done.returncode == 0) == succeeds, done.stdout[-2000:] + done.stderr[-4000:]
    assert "Traceback" not in done.stderr, done.stderr
    return done


def nnmpc(arguments, folder, own_process=False):
    """The run's metrics. Its files are in `folder / "run"`.

    It runs in this process unless told otherwise, since a new one spends seconds on imports.
    """
    words = ["nnmpc", *shlex.split(arguments), "hydra.run.dir=run"]
    printed = shell(shlex.join(words), folder).stdout if own_process else _main(words, folder)
    assert len(printed) < 2500  # a summary, with no progress bar in it
    return metrics(folder / "run")


def _main(words, folder):
    root, threads = logging.getLogger(), torch.get_num_threads()
    with (
        chdir(folder),
        patch.multiple(sys, argv=words, path=list(sys.path)),
        patch.multiple(root, handlers=[], level=root.level),  # Hydra installs its own
        patch.dict(os.environ, environment(folder)),
        redirect_stdout(io.StringIO()) as printed,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("default")  # as in a user's process
        torch.set_num_threads(1)
        try:
            cli.main()
        finally:
            torch.set_num_threads(threads)
            for handler in root.handlers:
                handler.close()
    return printed.getvalue()


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def wandb_records(folder):
    """An offline run is a 7-byte header, then framed protobufs in 32 KiB blocks."""
    (file,) = folder.glob("wandb/offline-run-*/*.wandb")
    data, place, pending, records = file.read_bytes(), 7, b"", []
    while place + 7 <= len(data):
        if (left := -place % 32768) and left < 7:
            place += left
            continue
        _, length, kind = struct.unpack_from("<IHB", data, place)
        pending += data[place + 7 : place + 7 + length]
        place += 7 + length
        if kind in (1, 4):  # a whole record, or its last part
            records.append(Record.FromString(pending))
            pending = b""
    return records


def summary_keys(records):
    return {item.key or item.nested_key[0] for record in records for item in record.summary.update}


def logged_keys(records):
    items = [item for record in records for item in record.history.item]
    return [item.key or item.nested_key[0] for item in items]
