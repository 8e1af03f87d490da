"""From a command line to a command, and from its failures to short messages."""

import gc
import importlib
import io
import os
import re
import signal
import sys
import sysconfig
import threading
import traceback
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext, redirect_stdout
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from otsm_torch._inputs import protecting_inputs
from otsm_torch.cli import launching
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
    "calibrate": (
        "calibrate",
        "learn two radios' impairments: otsm calibrate input=rx.sigmf-meta output=radio.safetensors",
    ),
    "impair": ("radio", "pass any recording through a scenario: otsm impair input=A output=B scenario=4"),
    "compensate": ("radio", "remove a recording's Rx impairments: otsm compensate input=A output=B"),
    "export": ("export", "write a receiver for other programs: otsm export receiver=unfolded output=rx.onnx"),
    "fit-pa": ("fit_pa", "fit an amplifier: otsm fit-pa pa_input=x.csv pa_output=y.csv output_dir=DIR"),
    "fit-dpd": ("predistortion", "train a predistorter: otsm fit-dpd amplifier=DIR bandwidth_hz=20e6 output_dir=DIR"),
    "predistort": ("predistortion", "apply it to a recording: otsm predistort dpd=DIR input=x.cf32 output=u.cf32"),
}
_FAILED, INTERRUPTED = 1, 130


def _imported(name: str) -> ModuleType:
    """The libraries make many objects that stay. The garbage collector's passes over them would take seconds."""
    if name in sys.modules or not gc.isenabled():
        return importlib.import_module(name)
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def run_command(command: str, config: dict[str, Any]) -> float | None:
    """One job, in whichever process a launcher has put it."""
    torch = _imported("torch")
    before = torch.get_num_threads()
    if (threads := config.get("threads")) is not None:
        check_number("threads", threads, 1, 1024, whole=True)
        torch.set_num_threads(threads)
    _imported("otsm_torch._compute.kernels").keep_freed_memory()
    module = _imported(f"otsm_torch.cli.{COMMANDS[command][0]}")
    try:
        with protecting_inputs(), redirect_stdout(sys.stderr) if config.get("output") == "-" else nullcontext():
            return getattr(module, f"run_{command.replace('-', '_')}")(config)
    finally:
        torch.set_num_threads(before)


def _dispatch(arguments: list[str]) -> None:
    if not arguments or arguments[0] in ("-h", "--help"):
        print("usage: otsm COMMAND [key=value ...]      `otsm COMMAND --help` lists the keys\n")
        print("\n".join(f"  {name:<12}{summary}" for name, (_, summary) in COMMANDS.items()))
        return
    if arguments[0] in ("-sc", "--shell-completion"):
        _complete(arguments)
        return
    command, *rest = arguments
    if command not in COMMANDS:
        raise InputError(f"There is no command '{command}'. {suggest(command, COMMANDS)}")
    launching.launch(command, COMMANDS[command][1], rest, partial(run_command, command))


def _complete(arguments: list[str]) -> None:
    """The shell asks `otsm` itself. Hydra answers for the command on the line, once there is one."""
    typed = re.fullmatch(r"(\S+) +(\S+)( .*)", os.environ.get("COMP_LINE", ""))
    if not arguments[-1].startswith("query="):
        _dispatch(["evaluate", *arguments])
    elif typed and typed[2] in COMMANDS:
        with launching.environment({"COMP_LINE": typed[1] + typed[3]}):
            _dispatch([typed[2], *arguments])
    else:
        print(("\n" if arguments[-1] == "query=fish" else " ").join(COMMANDS))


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
        return INTERRUPTED
    except Exception as error:
        place = _users_line(error)
        if os.environ.get("HYDRA_FULL_ERROR") == "1" or not (place or isinstance(error, NotImplementedError)):
            raise
        print(f"error: {type(error).__name__}: {error}{place}\nHYDRA_FULL_ERROR=1 shows all calls.", file=sys.stderr)
        return _FAILED
    return 0


def reported(action: Callable[[], None]) -> int:
    """Run with short warnings and errors, and return the exit status."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():  # A scheduler's stop saves, as Ctrl-C does.
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.default_int_handler))
        if isinstance(sys.stdout, io.TextIOWrapper):  # a label the terminal lacks
            sys.stdout.reconfigure(errors="backslashreplace")
        stack.enter_context(launching.short_warnings())
        return _report(action)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    return reported(lambda: _dispatch(list(sys.argv[1:] if arguments is None else arguments)))
