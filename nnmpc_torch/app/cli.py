"""`nnmpc`: pick the command, hand over to Hydra, and show errors without a traceback."""

from __future__ import annotations

import os
import sys
from typing import TYPE_CHECKING

from nnmpc_torch.app.console import escape_unprintable
from nnmpc_torch.errors import NNMPCError

if TYPE_CHECKING:
    from omegaconf import DictConfig

COMMANDS = {
    "inspect": "list what the log FILE holds, and print a command to start from",
    "train": "fit a model to a plant or a log",
    "tighten": "compute and store neuron bounds for model.path",
    "evaluate": "run model.path in closed loop",
    "run": "train, tighten and evaluate",
}
_USAGE = "\n".join(
    [
        "usage: nnmpc COMMAND [key=value ...] [-m]",
        "       nnmpc inspect FILE\n",
        *(f"  {name:10}{purpose}" for name, purpose in COMMANDS.items()),
        "\n`nnmpc COMMAND --help` lists the keys. NNMPC_TRACEBACK=1 shows where an error arose.",
    ]
)


def main() -> None:
    escape_unprintable()
    command = sys.argv[1] if len(sys.argv) > 1 else "--help"
    if command in ("-h", "--help"):
        print(_USAGE)
        return
    if command not in COMMANDS:
        sys.exit(f"nnmpc: there is no command {command!r}.\n\n{_USAGE}")

    import hydra
    from hydra.errors import HydraException
    from omegaconf.errors import OmegaConfBaseException
    from submitit.core.utils import UncompletedJobError
    from yaml import YAMLError

    from nnmpc_torch.app.config.keys import explain_override, packaged_folder
    from nnmpc_torch.app.config.user_folders import user_configs

    def task(config: DictConfig) -> None:
        from nnmpc_torch.app.commands import execute  # after --help has had its chance

        execute(command, config)

    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then leaves the reporting to us
    # Torch's idle threads would spin, which slows training several times on a busy machine.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    sys.path.append(os.getcwd())  # for a plant in the user's own module
    try:
        if command == "inspect":
            from nnmpc_torch.app.inspection import inspect

            inspect(sys.argv[2:])
            return
        with user_configs(sys.argv[2:]) as arguments:
            sys.argv[1:] = arguments
            hydra.main(str(packaged_folder()), "config", version_base="1.3")(task)()
    except (NNMPCError, HydraException, OmegaConfBaseException, YAMLError, OSError) as error:
        if os.environ.get("NNMPC_TRACEBACK"):
            raise
        sys.exit(f"nnmpc: {explain_override(str(error).strip())}")
    except UncompletedJobError as error:
        sys.exit(f"nnmpc: a job of the sweep was stopped. {str(error).strip()}")
    except KeyboardInterrupt:
        sys.exit(130)
