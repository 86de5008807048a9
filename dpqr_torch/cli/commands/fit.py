"""`dpqr fit`."""

from __future__ import annotations

import argparse
import csv
import sys
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dpqr_torch.cli.file_flags import (
    add_column_flags,
    add_design_flags,
    add_file_flags,
    check_output,
    schema_from,
    site_files,
)
from dpqr_torch.cli.run_flags import add_run_flags
from dpqr_torch.errors import InputError, RunError

if TYPE_CHECKING:
    from dpqr_torch.results.result import Result
    from dpqr_torch.settings import Settings

_PAPER_FLAGS = {
    "kernel": (str, "gaussian (default), logistic, epanechnikov, triangular or uniform"),
    "bandwidth": (float, "h, in the response's unit (default: from the private spread)"),
    "outer_steps": (int, "T (default: from the budget)"),
    "inner_steps": (int, "K (default: from the budget)"),
}


def register(commands: Any) -> None:
    parser = commands.add_parser("fit", help="fit site files or a study, and print the coefficients and the cost")
    parser.set_defaults(run=run)
    add = parser.add_argument
    add_file_flags(parser)
    (files,) = (action for action in parser._actions if action.dest == "files")
    files.nargs, files.required = "*", False  # a study has none
    add_column_flags(parser)
    add_design_flags(parser)
    add("--study", type=Path, metavar="DIR", help="fit at the sites of this study, instead of files")
    add("--sites", type=_site_names, metavar="a,b", help="with --study: fit at these of its sites only")
    add("--quantile", default="0.5", help="a level between 0 and 1, or several with commas (default 0.5)")
    add("--epsilon", required=True, type=float, help="the total privacy budget; inf gives a non-private fit")
    add("--delta", type=float, help="default: the smaller of 1e-6 and 0.01/rows")
    add("--max-nonzero", type=int, default=10, metavar="S", help="the most non-zero slopes (default 10)")
    add("--inference", metavar="selected|all|a,b", help="the coefficients that get intervals, from the same budget")
    add("--contrasts", metavar="JSON", help="""combinations that get intervals: '{"a - b": {"a": 1, "b": -1}}'""")
    add("--alpha", type=float, default=0.05, help="one minus the level of the intervals and the band (default 0.05)")
    add("--bootstrap", choices=("auto", "m-grad", "n+m-1-grad"), default="auto", help="the form of the band")
    add("--method", choices=("pursuit", "paper"), default="pursuit")
    add("--scaling", choices=("auto", "none"), default="auto", help="none declares the columns standardised")
    add("--coefficient-bound", type=float, metavar="C", help="a public bound on the size of each slope")
    add("--seed", type=int, metavar="N", help="repeatable noise, which is not secure")
    add("--out", type=Path, default=Path("result.json"), help="where the result goes (default result.json)")
    add("--restart", action="store_true", help="start a new run at a new charge, instead of resuming this command's")
    add_run_flags(parser, "local")
    paper = parser.add_argument_group("for --method paper")
    for name, (kind, text) in _PAPER_FLAGS.items():
        paper.add_argument("--" + name.replace("_", "-"), type=kind, help=text)


def run(arguments: argparse.Namespace) -> None:
    if (arguments.study is None) == (not arguments.files):
        raise InputError("give the sites' files, or --study DIR, but not both")
    if arguments.sites is not None and arguments.study is None:
        raise InputError("--sites is for --study. For files, give those of the sites that you want")
    (_fit_files if arguments.study is None else _fit_study)(arguments, _settings(arguments))


def _fit_files(arguments: argparse.Namespace, settings: Settings) -> None:
    from dpqr_torch.cli.engines import ledger_of, run_engine
    from dpqr_torch.engine.commands import Command, command_key, given
    from dpqr_torch.engine.resuming import HOW_TO_RESUME, KeptRun, kept_run

    files, out, ledger = site_files(arguments), arguments.out, ledger_of(arguments)
    check_output(out, [*files.paths, arguments.schema])
    tables = files.read()
    paths = [path.resolve() for path in files.paths]
    asked = given(settings, noise="sites" if settings.noise == "sites" else None), {**asdict(files), "paths": paths}
    where = ledger and ledger.path, arguments.engine
    beside = out.parent if out.is_file() or not out.exists() else Path()  # a pipe's folder is no place for files
    kept = KeptRun(beside.resolve() / f".dpqr-{command_key(*asked, out.name, *where)}", ledger, files.response)
    command = Command(command_key(*asked, *where), str(out.absolute()), str(kept.folder))
    if not (arguments.restart or kept.record.exists()):
        command.check_no_twin(kept.notes_nearby())
    with kept_run(kept, arguments.restart):
        try:
            news = _save(run_engine(arguments, settings, tables, files, kept, command), arguments)
        except KeyboardInterrupt:
            if kept.has_spent():
                print(HOW_TO_RESUME, file=sys.stderr)
            raise
    print(news)


def _fit_study(arguments: argparse.Namespace, settings: Settings) -> None:
    from dpqr_torch.cli.engines import run_study
    from dpqr_torch.privacy.terms import response_of

    for flag in ("site_column", "ledger", "total_epsilon", "total_delta"):
        if getattr(arguments, flag) is not None:
            raise InputError(f"--{flag.replace('_', '-')} is not for --study, whose sites keep their rows and ledgers")
    if not response_of(arguments.response, settings.schema):
        raise InputError("name the column to explain with --response, or in a --schema")
    check_output(arguments.out, [arguments.schema, *arguments.study.glob("server.*"), *arguments.study.glob("*.toml")])
    print(_save(run_study(arguments, settings), arguments))


def _save(result: Result, arguments: argparse.Namespace) -> str:
    """Return what to print. That comes after saving, so that a closed pipe cannot lose what the budget paid for."""
    from dpqr_torch.results.summary import summarise

    result = replace(result, response=arguments.response)
    try:
        result.save(arguments.out)
    except OSError as error:
        print(summarise(result))
        raise RunError(f"cannot write {arguments.out}: {error.strerror}. The same command saves it for free") from None
    return f"{summarise(result)}\nSaved to {arguments.out}"


def _site_names(text: str) -> list[str]:
    """Read names with commas between them, quoted as in CSV if need be."""
    names = [name.strip() for name in next(csv.reader([text], skipinitialspace=True))]
    if not (names and all(names)):
        raise argparse.ArgumentTypeError("give the sites' names with commas between them")
    return names


def _settings(arguments: argparse.Namespace) -> Settings:
    from dpqr_torch.settings import PaperOptions, Settings, parse_inference, parse_json, parse_quantile

    paper = {name: value for name in _PAPER_FLAGS if (value := getattr(arguments, name)) is not None}
    if paper and arguments.method != "paper":
        raise InputError(f"--{next(iter(paper)).replace('_', '-')} needs --method paper")
    return Settings(
        quantile=parse_quantile(arguments.quantile),
        epsilon=arguments.epsilon,
        delta=arguments.delta,
        max_nonzero=arguments.max_nonzero,
        inference=parse_inference(arguments.inference),
        alpha=arguments.alpha,
        contrasts=parse_json("contrasts", arguments.contrasts),
        bootstrap=arguments.bootstrap,
        method=arguments.method,
        schema=schema_from(arguments),
        scaling=arguments.scaling,
        coefficient_bound=arguments.coefficient_bound,
        paper_options=PaperOptions(**paper) if paper else None,
        noise=arguments.noise or "coordinator",
        random_state=arguments.seed,
    )
