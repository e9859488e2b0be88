"""Run commands as a user does, and read what they leave."""

import json
import os
import shlex
import struct
import subprocess
import sys
from pathlib import Path

from wandb.proto.wandb_internal_pb2 import Record

ROOT = Path(__file__).resolve().parents[1]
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


def nnmpc(arguments, folder):
    """The run's metrics. Its files are in `folder / "run"`."""
    done = shell(shlex.join(["nnmpc", *shlex.split(arguments), "hydra.run.dir=run"]), folder)
    assert len(done.stdout) < 2000  # a summary, with no progress bar in it
    return metrics(folder / "run")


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
