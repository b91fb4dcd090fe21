"""What every command does around its job: read the inputs, show progress, and deliver the result."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from cvar_opt.cli import flags, options
from cvar_opt.cli.compile_ahead import compiling_ahead
from cvar_opt.cli.options import given, is_given, refuse_unused
from cvar_opt.cli.settings import with_settings
from cvar_opt.common.confirm import confirming
from cvar_opt.common.log import stage
from cvar_opt.common.staging import check_outputs, protecting
from cvar_opt.common.text import use_dialect
from cvar_opt.compute.cluster import use_cluster
from cvar_opt.compute.memory import use_memory
from cvar_opt.compute.threads import use_threads
from cvar_opt.errors import InputError
from cvar_opt.jobs.record import Result, check_tail_level
from cvar_opt.models.base import CreditModel
from cvar_opt.output.terminal import Terminal
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.scenarios.scenario_set import ScenarioSet

if TYPE_CHECKING:  # These load the solver, which `init` has no use for.
    from cvar_opt.jobs.frontier import FrontierResult
    from cvar_opt.output.summaries import Exhibit

# The arguments of a job that several flags state together.
_LOADERS = {"mandate": options.load_mandate, "sampler": options.load_sampler, "shortfall": options.load_shortfall}


class Run:
    """One command's options, typed or from its settings file, and its terminal."""

    def __init__(self, context: click.Context, typed: dict[str, Any]) -> None:
        self.name = str(context.info_name)
        with use_dialect(encoding=typed.get("encoding")):
            self.options, self.notes = with_settings(context, typed)
        self.terminal = Terminal(json_only=bool(self.options.get("json")))
        if self.options.get("verbose"):
            context.with_resource(self.terminal.showing_log())
        context.with_resource(stage(f"All of {self.name}"))
        context.with_resource(self._resources())
        if self.options.get("alpha"):
            self.notes += check_tail_level(self.options["alpha"])

    @contextmanager
    def _resources(self) -> Iterator[None]:
        """What holds for the whole command. A bad memory limit or cluster is reported before any work is done."""
        if self.options.get("scenarios"):
            self.refuse_unused([flags.CLUSTER], "since imported scenarios stay here. Drop --scenarios to simulate")
        if self.options.get("method") not in (None, "simulation", "all"):
            self.refuse_unused([flags.CLUSTER], "by a method that draws no scenarios. Give --method simulation")
        with (
            use_dialect(**self.given("encoding", "decimal")),
            confirming(self.options.get("confirm")),
            use_memory(self.options.get("memory")),
            use_cluster(self.options.get("cluster")),
            protecting(self._named_files(), self.terminal.line),
            compiling_ahead(),
        ):
            yield

    def _named_files(self) -> list[str]:
        """Every text among the options but --out, since any may name an input. `--join` may add `:LEFT=RIGHT`."""
        values = [value for name, value in self.options.items() if name != "out"]
        items = [item for value in values for item in (value if isinstance(value, tuple) else [value])]
        return [name for item in items if isinstance(item, str) for name in (item, item.rpartition(":")[0])]

    def will_write(self, *names: str) -> None:
        """Refuse now, and not after the work, to put files of these names in the place of an input."""
        if self.options.get("out"):
            check_outputs(self.options["out"], names)

    def given(self, *names: str) -> dict[str, Any]:
        """Those of `names` that were set, as keyword arguments. A mandate, a sampler and a measure come as objects."""
        stated = {name: _LOADERS[name](self.options) if name in _LOADERS else self.options.get(name) for name in names}
        return given(stated, *names)

    def refuse_unused(self, unused: list[click.Option], reason: str) -> None:
        """An error if one of these flags is set; `reason` completes "would go unused"."""
        refuse_unused(self.options, unused, reason)

    @contextmanager
    def working(self) -> Iterator[None]:
        """Long work: on the threads asked for, with progress shown."""
        with self.terminal.progress(), use_threads(self.options.get("threads")):
            yield

    def portfolio(self) -> Portfolio:
        """The portfolio, with its reconciliation shown."""
        if not self.options.get("portfolio"):
            raise InputError(f"No portfolio is given. Name its file, as: cvar-opt {self.name} bonds.csv")
        with self.working():
            book = options.load_portfolio(options.for_the_portfolio(self.options))
        self.terminal.sentences("Read", (self.notes + book.notes).reconciliation)
        return book

    def model(self) -> CreditModel:
        """The model of the portfolio."""
        book = self.portfolio()
        with self.working(), stage("Building the model"):
            model = options.load_model(book, self.options)
        self.terminal.sentences("Read for the model", model.notes.reconciliation)
        return model

    def source(self) -> tuple[CreditModel | ScenarioSet, Portfolio | None]:
        """A model, or imported scenarios and the portfolio they belong to."""
        if not self.options.get("scenarios"):
            self.refuse_unused(flags.IMPORT_OPTIONS, "with no scenario file. Give --scenarios FILE")
            return self.model(), None
        reason = "since the scenarios are imported. Drop --scenarios to simulate"
        # The portfolio's reader uses the date too, to find what has matured.
        used = ("horizon", "pd_horizon", "as_of") if self.options.get("portfolio") else ("horizon",)
        of_a_model = [flag for flag in flags.MODEL_OPTIONS if flag.name not in used]
        self.refuse_unused([*of_a_model, *flags.SAMPLING_OPTIONS], reason)
        book = self.portfolio() if self.options.get("portfolio") else None
        if book is None:
            unused = [flag for flag in flags.PORTFOLIO_OPTIONS if flag.name != "decimal"]
            reason = "with no portfolio. Name the portfolio's file"
            refuse_unused(options.for_the_portfolio(self.options), unused, reason)
        with self.working():
            scenarios = options.load_scenarios(self.options, book)
        self.terminal.sentences("Scenarios read", (self.notes + scenarios.notes).reconciliation)
        if book is None and self.options.get("values") == "return":
            from cvar_opt.readers.scenarios.read import unit_portfolio

            book = unit_portfolio(scenarios)
        return scenarios, book

    @property
    def record(self) -> dict[str, Any]:
        """The JSON keys that say how to run this again: the command, and its flags as a settings file has them."""
        left_out = ("settings", "json", "verbose", "out", "threads", "memory", "cluster")
        kept = {name: value for name, value in self.options.items() if is_given(value) and name not in left_out}
        kept |= {name: kept[name][0] for name in ("scenarios", "likelihoods") if len(kept.get(name, ())) == 1}
        return {"command": self.name, "settings": {name.replace("_", "-"): value for name, value in kept.items()}}

    def deliver(
        self,
        result: Result,
        tables: Iterable["Exhibit"],
        *,
        frontier: "FrontierResult | None" = None,
        extra: dict[str, Any] | None = None,
    ) -> None:
        """Print the result, and only then write it, so that a folder that cannot be written loses nothing."""
        from cvar_opt.output.headlines import headline
        from cvar_opt.output.result_files import result_json, with_frontier_warnings, write_result

        notes = self.notes + with_frontier_warnings(result, frontier).notes
        result = replace(result, notes=notes)
        extra = self.record | (extra or {})
        self.terminal.result(notes, headline(result), tables)
        if self.terminal.json_only:
            self.terminal.json(result_json(result, frontier=frontier, extra=extra))
        if self.options.get("out"):
            with self.working(), stage("Writing the files"):
                written = write_result(result, self.options["out"], frontier=frontier, extra=extra)
            self.terminal.line(f"Wrote {', '.join(map(str, written))}")
