"""Limits on writing that really bind, even when the tests run as root."""

import os
import resource
import shutil
from contextlib import contextmanager

import pytest


def unprivileged(command):
    """`command`, without root's power to override permissions."""
    if os.geteuid() != 0:
        return command
    if not shutil.which("setpriv"):
        pytest.skip("root needs setpriv to give up its powers")
    return ["setpriv", "--bounding-set=-all", "--inh-caps=-all", *command]


@contextmanager
def file_size_limit(size):
    """Writes then fail part of the way, as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
