"""The ``relunmd`` command."""

from __future__ import annotations

import os
import re
import sys
import warnings
from collections.abc import Sequence

from .arguments import parser

__all__ = ["main"]

_INTERRUPTED = 130
# The library's advice names its keywords; here they are flags.
_FLAGS = {
    r"signed=True \(the model SignedNMD\)": "--signed",
    r"symmetric=True": "--symmetric",
    r'l2="auto"': "--l2 auto",
    r"\bl2=(?=\d)|(?<=larger )l2\b": None,
    r"dtype=torch\.float64": "--float64",
    r", or mark them as unknown with mask=": ", or leave NaN out of the fit with --skip-nan",
    r"\b(format|repeats)='([\w]+)'": r"--\1 \2",
    r"\b(?:max_bytes|max_error|max_iter|max_time|row_labels|empty_rows|first_id)\b=?": None,
    r"(?<=\()columns=(?= )": "--columns",
    r"(?<=as )key\b|(?<=leave )key\b|(?<=with )missing\b|(?<=its )delimiter\b": None,
    r"(?<=set )(?:header|decimal|totals)\b|(?<=or )decimal\b": None,
    r"\b(?:rank|ratio)=": None,
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0; 1 after a mistake in the input, 2 in the arguments; 130 after Ctrl-C."""
    options = parser().parse_args(arguments)
    try:
        from . import commands

        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            finished = getattr(commands, options.command)(options)
    except KeyboardInterrupt:
        _say("interrupted", "nothing more was written.")
        return _INTERRUPTED
    except BrokenPipeError:  # its reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (ValueError, TypeError, OSError, ImportError, MemoryError, FloatingPointError) as error:
        from_system = isinstance(error, OSError) and error.filename and error.strerror
        _say("error", f"{error.filename}: {error.strerror}." if from_system else error)  # type: ignore[union-attr]
        return 1
    return 0 if finished else _INTERRUPTED


def _say(kind: str, message: object) -> None:
    text = " ".join(str(message).split()) or "out of memory."
    for pattern, flag in _FLAGS.items():
        text = re.sub(pattern, flag or _as_flag, text)
    print(f"relunmd: {kind}: {text}", file=sys.stderr)


def _as_flag(keyword: re.Match[str]) -> str:
    return "--" + keyword[0].replace("_", "-").replace("=", " ")
