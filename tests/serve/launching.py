"""Servers in processes of their own, forked from one that has paid for the imports."""

import multiprocessing
import sys
from contextlib import contextmanager, redirect_stdout

import httpx

from torch_omni.cli import main

_PRELOADED = ["torch_omni.serve.command", "torch_omni.runs.monitors", "torch._dynamo"]


def _serve(arguments, output):
    with open(output.fileno(), "w", closefd=False) as file, redirect_stdout(file):
        sys.exit(main(arguments))


@contextmanager
def server(run_dir, *flags):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_PRELOADED)
    arguments = ["serve", str(run_dir), "--port", "0", "--wandb.mode", "disabled", *flags]
    reading, writing = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(arguments, writing))
    process.start()
    try:
        writing.close()
        with open(reading.fileno(), closefd=False) as output:
            url = output.readline().split()[-1]
        assert url.startswith("http://127.0.0.1:")
        with httpx.Client(base_url=url, trust_env=False, timeout=60) as client:
            assert client.get("/health").status_code == 200
            yield process, client
    finally:
        process.kill()
        process.join()
        reading.close()
