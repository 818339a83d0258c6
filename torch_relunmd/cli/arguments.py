"""The command's arguments. This imports nothing heavy."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # A flag added later must not break a script that shortened another.
        super().__init__(**options, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"relunmd: error: {message}; see {self.prog} --help.\n")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="relunmd", description="Store a sparse matrix as max(0, WH).")
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(dest="command", required=True)

    about = "decompose a matrix, and compare it with SVD and top-k storage of the same size"
    fit = commands.add_parser("fit", help=about, description=about)
    _add_fit_arguments(fit)
    _add_reading_arguments(fit.add_argument_group("reading the file"))

    info = commands.add_parser("info", help="describe a saved model")
    info.add_argument("model", type=Path)
    info.add_argument("--json", action="store_true", help="print one JSON object")

    expand = commands.add_parser("expand", help="write the matrix that a saved model stands for")
    expand.add_argument("model", type=Path)
    formats = "dense .npy, or sparse .npz, .mtx or .mat"
    expand.add_argument("-o", "--output", type=Path, required=True, help=formats)
    expand.add_argument("--latent", action="store_true", help="the scores before the ReLU")

    about = "write a saved model's factors as CSV, each line after its label"
    factors = commands.add_parser("factors", help=about, description=about)
    factors.add_argument("model", type=Path)
    add = factors.add_argument
    add("-o", "--rows", type=Path, metavar="FILE", help="W, with a line for each row of the matrix")
    add("--columns", type=Path, metavar="FILE", help="H transposed, with a line for each column")
    rotation = "write the codes and components on principal axes, or turned to read as themes"
    add("--rotation", choices=["principal", "varimax"], help=rotation)

    about = "print the top labels of each component of a saved model"
    add = commands.add_parser("components", help=about, description=about).add_argument
    add("model", type=Path)
    add("-k", "--top", type=int, default=10, help="how many labels (default: 10)")
    add(
        "--rotation",
        choices=["principal", "varimax"],
        default="principal",
        help="varimax for themes",
    )
    add("--of", choices=["columns", "rows"], default="columns", help="whose labels")
    add("--json", action="store_true", help="print one JSON list")

    about = "list the columns with the highest scores in each row of a saved model, as CSV"
    topk = commands.add_parser("topk", help=about, description=about)
    add = topk.add_argument
    add("model", type=Path)
    add("-k", "--top", type=int, default=10, help="how many for each row (default: 10)")
    add("--rows", nargs="+", metavar="LABEL", help="only these; positions if there are no labels")
    add("--exclude", type=Path, metavar="FILE", help="leave out its nonzeros: the fitted matrix")
    add("-o", "--output", type=Path, metavar="FILE", help="the default is standard output")
    _add_reading_arguments(topk.add_argument_group("reading the file of --exclude"))
    return top


def _add_fit_arguments(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument
    add(
        "file",
        type=Path,
        help="a table, an edge list, a 10x folder, .mtx, .npz and others",
    )
    size = fit.add_mutually_exclusive_group().add_argument
    size("-r", "--rank", type=int)
    size("--ratio", type=float, help="entries of the factors over nonzeros of X (default: 0.5)")
    size("--max-error", "--error", type=float, help="find a small rank that reaches this error")
    add("--solver", default="auto", help="auto, ebcd, bcd, 3b, nmdt, naive, anmd, em, cd or aapb")
    add("--symmetric", action="store_true", help="fit max(0, UU' + offset)")
    add("--exact-diagonal", action="store_true", help="with --symmetric, store the diagonal")
    add("--signed", action="store_true", help="for a matrix with negative entries")
    add("--offset", type=_number_or("learn"), default=0.0, help="a number, or 'learn'")
    add("--ceiling", type=float, help="cut the model off at this value; 1 for a graph of 0 and 1")
    add("--loss", choices=["squared", "huber", "kl"], default="squared", help="what is minimised")
    add("--loss-scale", type=float, help="where huber or kl stops being a square (default: by X)")
    add("--weights", type=Path, metavar="FILE", help="a matrix like X: the weights of its nonzeros")
    add(
        "--zero-weight",
        type=float,
        help="the weight of each zero (default: 1, or as --l2 auto sets)",
    )
    add(
        "--l2",
        type=_number_or("auto"),
        default=0.0,
        help="a penalty on the factors; 'auto' to predict",
    )
    add("--skip-nan", action="store_true", help="treat NaN as unknown")
    add("--max-time", "--time", type=float, metavar="SECONDS")
    add("--max-iter", type=int, metavar="STEPS")
    add("--tol", type=float, default=1e-4, help="stop at this error (default: 1e-4)")
    add("--seed", type=int, default=0)
    add("--device", default="cpu")
    add("--float64", action="store_true", help="work and save in double precision")
    add("--half", action="store_true", help="save in half precision")
    add("-o", "--output", type=Path, help="save the model here, also after Ctrl-C")
    add("--json", action="store_true", help="print one JSON object")


def _add_reading_arguments(group: Any) -> None:
    add = group.add_argument
    add("--format", help="overrule the detection: table, long, edges, triplets, market and others")
    add("--key", help="which matrix or sheet, where the file holds several")
    add("--delimiter", type=lambda text: "\t" if text in (r"\t", "tab") else text)
    add("--decimal", choices=[".", ","], metavar="MARK")
    add("--header", type=_truth, metavar="true|false", help="whether a line names the columns")
    add("--row-labels", type=_truth, metavar="true|false", help="whether a column names the rows")
    add("--missing", type=float, metavar="VALUE", help="what an empty cell stands for")
    add("--empty-rows", type=_truth, metavar="true|false", help="whether ',,' is a row, or a gap")
    add("--totals", type=_truth, metavar="true|false", help="whether to drop a last row of totals")
    add(
        "--columns",
        type=lambda text: [name.strip() for name in text.split(",")],
        metavar="ROW,COLUMN[,VALUE]",
        help="those of a list to use, by name or by position from 0",
    )
    add("--first-id", type=int, choices=[0, 1], help="the id of a list's first row and column")
    add("--repeats", choices=["sum", "last"], help="what an entry that is listed twice becomes")
    add("--max-bytes", type=int, help="the most data that a file may declare (default: 8 GiB)")


def _number_or(word: str) -> Callable[[str], float | str]:
    def read(text: str) -> float | str:
        try:
            return text if text == word else float(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor {word!r}") from None

    return read


def _truth(text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise argparse.ArgumentTypeError(f"{text!r} is neither true nor false")
    return text.lower() == "true"
