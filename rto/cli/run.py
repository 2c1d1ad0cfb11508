"""`rto run`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from rto.cli import common
from rto.cli.study_flags import simulation_options, with_flags
from rto.loop.catalog import CATALOG
from rto.loop.comparison import compare_runs
from rto.loop.driver import Loop, length_of, parts_of
from rto.loop.study_file import LOOP_KEYS, RUN_KEYS, parse_choice, read_study, strategy_folders
from rto.model.case import Case
from rto.model.registry import load_case
from solvers.errors import InputError

_CYCLES = 300
# Gives the plain loop's report its confidence intervals, at a tenth of their cost. It changes no decision.
_BANDS = {"name": "confidence", "every": 10}


def _stages(kind: str, advice: str) -> Any:
    return click.option(f"--{kind}", metavar="STAGE", multiple=True, help=f"{', '.join(CATALOG[kind])}. {advice}")


@click.command()
@common.case_argument
@click.option("--cycles", type=int, help=f"How many cycles.  [default: {_CYCLES}]")
@click.option("--warmup", type=int, help="First cycles to leave out of the statistics.")
@click.option("--method", metavar="NAME", help="evm, least-squares, weighted-least-squares or back-substitution.")
@click.option("--full", is_flag=True, default=None, help="Add the gates and tests of a complete on-line optimizer.")
@_stages("validation", "Repeat for several.")
@_stages("update", "Repeat for several.")
@_stages("adaptation", "Repeat to compare them.")
@_stages("analysis", "Repeat for several.")
@simulation_options
@click.option("--replay", type=click.Path(path_type=Path), metavar="FILE", help="Advise on a historian file instead.")
@click.option("--resume/--restart", default=None, help="Go on from the stored run, or replace an unfinished one.")
@common.out_option
@common.excel_option
@common.json_option
def command(case_name: str, resume: bool | None, out: Path | None, excel: bool, as_json: bool, **flags: Any) -> None:
    """Run the closed loop on CASE, or as a study file (.toml) says. Flags take precedence over the file.

    \b
    A stage, signal, fault or plant takes its options after a colon:
      --analysis significance:alpha=0.01,rule=settle  --analysis move-limit:limits.F_B=500
      --disturb "A[3]=step:at=100,to=2e16"            --fault bias:tag=F_B,size=4000,start=50
    """
    study: dict[str, Any] = read_study(Path(case_name)) if case_name.lower().endswith(".toml") else {"case": case_name}
    case = load_case(study["case"])
    strategies = study.get("strategies") or {"": {}}
    if len(adaptations := flags["adaptation"]) > 1:
        if study.get("strategies"):
            raise InputError("The study file has strategies of its own. Give --adaptation at most once.")
        strategies = {text: {"adaptation": parse_choice(text)} for text in adaptations}
    settings = {name: with_flags(case, study | own, flags) for name, own in strategies.items()}
    folders = strategy_folders(list(settings)) if len(settings) > 1 else [""]
    loops = {name: _loop(case, chosen) for name, chosen in settings.items()}
    root = common.results_folder(out, case_name.removesuffix(".toml"), "run")

    runs = {}
    for (name, loop), folder in zip(loops.items(), folders, strict=True):
        link = parts_of(loop).link
        options = {"cycles": link.length or _CYCLES}
        options |= {key: value for key, value in settings[name].items() if key in RUN_KEYS}
        try:
            with common.progress(name or "Cycles", length_of(link, options["cycles"])) as progress:
                runs[name] = loop.run(**options, out=root / folder, resume=resume, progress=progress)  # type: ignore[arg-type]
        except KeyboardInterrupt:
            click.echo(f"\nStopped. To go on from what {root} holds, repeat the command with --resume.", err=True)
            raise SystemExit(130) from None
        report = common.save(runs[name], root / folder, excel)
    result: Any = runs[name]
    if len(runs) > 1:
        result = compare_runs(runs)
        report = common.save(result, root, excel)
    common.show(result, as_json, report)
    if any(run.counts["failed"] == sum(run.counts.values()) for run in runs.values()):
        raise SystemExit(1)


def _loop(case: Case, settings: dict[str, Any]) -> Loop:
    chosen = {key: value for key, value in settings.items() if key in LOOP_KEYS}
    if not (chosen.get("full") or {"update", "analysis"} & chosen.keys()) and _is_two_step(chosen.get("adaptation")):
        chosen["analysis"] = _BANDS
    return Loop(case.with_design(settings["design"]) if "design" in settings else case, **chosen)


def _is_two_step(adaptation: Any) -> bool:
    return adaptation in (None, "two-step", {"name": "two-step"})
