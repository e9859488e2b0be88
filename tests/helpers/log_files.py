"""Read a log that should be whole."""

import nnmpc_torch as nm
from nnmpc_torch.data import read_pieces


def read_experiment(path, inputs, outputs, **options):
    """Return the file's one piece, or raise the first sentence on what the reader left out."""
    log = read_pieces(path, inputs, outputs, **options)
    if log.left_out:
        raise nm.FileFormatError(log.left_out[0])
    return log.pieces[0]
