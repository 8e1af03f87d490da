"""From a command line to a command, and from its failures to short messages."""

import importlib
import os
import signal
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from otsm_torch.cli import composing
from otsm_torch.errors import InputError, check_number, suggest

# Each command's module, and what it does. The module has a function `run_<command>(config)`.
COMMANDS = {
    "train": ("train", "train a receiver: otsm train experiment=mtl_hwic"),
    "evaluate": ("evaluate", "measure error rates: otsm evaluate scenario=4 'receivers=[mtl_hwic]' 'ebn0_db=[8,10]'"),
    "dataset": ("dataset", "write labelled training frames: otsm dataset frames=1000 output=frames.npz"),
    "merge": ("results", "join the shards of an evaluation: otsm merge input=DIR"),
    "plot": ("results", "redraw or overlay results: otsm plot 'inputs=[DIR,DIR]' output_dir=DIR"),
    "transmit": ("radio", "turn a file into a recording: otsm transmit input=FILE output=tx.sigmf-meta"),
    "receive": ("radio", "get the file back: otsm receive input=rx.sigmf-meta output=FILE"),
    "impair": ("radio", "pass any recording through a scenario: otsm impair input=A output=B scenario=4"),
    "compensate": ("radio", "remove a recording's Rx impairments: otsm compensate input=A output=B"),
    "fit-pa": ("fit_pa", "fit an amplifier: otsm fit-pa pa_input=x.csv pa_output=y.csv output_dir=DIR"),
}
_FAILED, _INTERRUPTED = 1, 130


def _run(command: str, config: dict[str, Any]) -> None:
    if (threads := config.get("threads")) is not None:
        check_number("threads", threads, 1, 1024, whole=True)
        importlib.import_module("torch").set_num_threads(threads)
    importlib.import_module("otsm_torch._compute.kernels").keep_freed_memory()
    module = importlib.import_module(f"otsm_torch.cli.{COMMANDS[command][0]}")
    getattr(module, f"run_{command.replace('-', '_')}")(config)


def _dispatch(arguments: list[str]) -> None:
    if not arguments or arguments[0] in ("-h", "--help"):
        print("usage: otsm COMMAND [key=value ...]      `otsm COMMAND --help` lists the keys\n")
        print("\n".join(f"  {name:<12}{summary}" for name, (_, summary) in COMMANDS.items()))
        return
    command, *rest = arguments
    if command not in COMMANDS:
        raise InputError(f"There is no command '{command}'. {suggest(command, COMMANDS)}")
    composing.launch(command, COMMANDS[command][1], rest, lambda config: _run(command, config))


def _users_line(error: Exception) -> str:
    """The last place in the user's own code that the error passed through."""
    libraries = (Path(__file__).parents[1], *(Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib")))
    for call in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(call.filename)
        if path.is_file() and "site-packages" not in path.parts and not any(map(path.is_relative_to, libraries)):
            return f"\n  in {call.filename}, line {call.lineno}: {call.line}"
    return ""


def _report(action: Callable[[], None]) -> int:
    try:
        action()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return _FAILED
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        return _FAILED
    except OSError as error:
        place = f" ({error.filename})" if error.filename else ""
        print(
            f"error: {error.strerror or error}{place}. Check the path, its permissions and the free space.",
            file=sys.stderr,
        )
        return _FAILED
    except KeyboardInterrupt:
        print("\ninterrupted", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        place = _users_line(error)
        if os.environ.get("HYDRA_FULL_ERROR") == "1" or not (place or isinstance(error, NotImplementedError)):
            raise
        print(f"error: {type(error).__name__}: {error}{place}\nHYDRA_FULL_ERROR=1 shows all calls.", file=sys.stderr)
        return _FAILED
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)  # A scheduler's stop saves, as Ctrl-C does.
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            return _report(lambda: _dispatch(list(sys.argv[1:] if arguments is None else arguments)))
    finally:
        signal.signal(signal.SIGTERM, before)
