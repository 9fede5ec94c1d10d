"""Real child processes, forked from one interpreter that has already paid for the imports.

A test of what an import does, or of how the interpreter starts, needs `subprocess` instead.
"""

import gc
import multiprocessing
import os
import socket
import sys
from contextlib import ExitStack, contextmanager

from tests.support import render_blank
from torch_omni.report import page

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        "matplotlib.figure",
        "pytest",
        "torch._dynamo",
        "torch_omni.lightning",
        "torch_omni.runs.runner",
        "torch_omni.serve.command",
    ]
)
_LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
_MOST_SECONDS = 240

pipe = _CONTEXT.Pipe


def _enter(variables, function, arguments):
    gc.freeze()
    os.environ.clear()
    os.environ.update(variables)
    page._render = render_blank
    function(*arguments)


@contextmanager
def child(function, *arguments):
    """A process that calls `function`, in this folder and environment. It is killed afterwards."""
    process = _CONTEXT.Process(target=_enter, args=(os.environ | _LOOPBACK, function, arguments))
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


def exit_status(process):
    process.join(_MOST_SECONDS)
    return process.exitcode


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return str(listener.getsockname()[1])


def torchrun_variables(rank, port):
    """What `torchrun --nproc-per-node 2` gives each of its processes."""
    place = {"RANK": str(rank), "LOCAL_RANK": str(rank), "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"}
    return place | {"TORCHELASTIC_RUN_ID": "test", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}


def run_two_ranks(function, *arguments):
    """Call `function(rank, *arguments)` in two processes at once, and require both to succeed."""
    with ExitStack() as stack:
        ranks = [stack.enter_context(child(function, rank, *arguments)) for rank in range(2)]
        assert [exit_status(process) for process in ranks] == [0, 0]
