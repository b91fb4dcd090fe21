"""What every command does around its job: read the inputs, show progress, and deliver the result."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import click

from cvar_opt.cli.import_options import IMPORT_OPTIONS, for_the_portfolio, load_scenarios
from cvar_opt.cli.model_options import MODEL_OPTIONS, load_model
from cvar_opt.cli.options import CLUSTER, COMMON_OPTIONS, SAMPLING_OPTIONS, given, is_given, refuse_unused
from cvar_opt.cli.portfolio_options import PORTFOLIO_OPTIONS, load_portfolio
from cvar_opt.cli.settings import with_settings
from cvar_opt.common.confirm import confirming
from cvar_opt.common.log import stage
from cvar_opt.common.staging import check_outputs, protecting
from cvar_opt.common.text import use_dialect
from cvar_opt.errors import InputError

if TYPE_CHECKING:
    from cvar_opt.jobs.frontier import FrontierResult
    from cvar_opt.jobs.record import Result
    from cvar_opt.models.base import CreditModel
    from cvar_opt.output.summaries import Summary
    from cvar_opt.portfolio.portfolio import Portfolio
    from cvar_opt.scenarios.scenario_set import ScenarioSet

AnyResult = TypeVar("AnyResult", bound="Result")
Sections = dict[str, Sequence[click.Parameter]]


class Run:
    """One command's options, typed or from its settings file, and its terminal."""

    def __init__(self, context: click.Context, typed: dict[str, Any]) -> None:
        from cvar_opt.jobs.record import check_tail_level
        from cvar_opt.output.terminal import Terminal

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
        from cvar_opt.compute.cluster import use_cluster
        from cvar_opt.compute.memory import use_memory

        if self.options.get("scenarios"):
            refuse_unused(self.options, [CLUSTER], "since imported scenarios stay here. Drop --scenarios to simulate")
        if self.options.get("method") not in (None, "simulation", "all"):
            refuse_unused(self.options, [CLUSTER], "by a method that draws no scenarios. Give --method simulation")
        with (
            use_dialect(**self.given("encoding", "decimal")),
            confirming(self.options.get("confirm")),
            use_memory(self.options.get("memory")),
            use_cluster(self.options.get("cluster")),
            protecting(self._named_files(), self.terminal.line),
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
        """Those of `names` that were set, as keyword arguments."""
        return given(self.options, *names)

    @contextmanager
    def working(self) -> Iterator[None]:
        """Long work: on the threads asked for, with progress shown."""
        from cvar_opt.compute.threads import use_threads

        with self.terminal.progress(), use_threads(self.options.get("threads")):
            yield

    def portfolio(self) -> "Portfolio":
        """The portfolio, with its reconciliation shown."""
        if not self.options.get("portfolio"):
            raise InputError(f"No portfolio is given. Name its file, as: cvar-opt {self.name} bonds.csv")
        with self.working():
            book = load_portfolio(self.options["portfolio"], for_the_portfolio(self.options))
        self.terminal.sentences("Read", (self.notes + book.notes).reconciliation)
        return book

    def model(self) -> "CreditModel":
        """The model of the portfolio."""
        book = self.portfolio()
        with self.working(), stage("Building the model"):
            model = load_model(book, self.options)
        self.terminal.sentences("Read for the model", model.notes.reconciliation)
        return model

    def source(self) -> "tuple[CreditModel | ScenarioSet, Portfolio | None]":
        """A model, or imported scenarios and the portfolio they belong to."""
        if not self.options.get("scenarios"):
            refuse_unused(self.options, IMPORT_OPTIONS, "with no scenario file. Give --scenarios FILE")
            return self.model(), None
        reason = "since the scenarios are imported. Drop --scenarios to simulate"
        # The portfolio's reader uses the date too, to find what has matured.
        of_a_model = [flag for flag in MODEL_OPTIONS if flag.name != "as_of" or not self.options.get("portfolio")]
        refuse_unused(self.options, [*of_a_model, *SAMPLING_OPTIONS], reason)
        book = self.portfolio() if self.options.get("portfolio") else None
        if book is None:
            unused = [flag for flag in PORTFOLIO_OPTIONS if flag.name != "decimal"]
            refuse_unused(for_the_portfolio(self.options), unused, "with no portfolio. Name the portfolio's file")
        with self.working():
            scenarios = load_scenarios(self.options, book)
        self.terminal.sentences("Scenarios read", (self.notes + scenarios.notes).reconciliation)
        if book is None and self.options.get("values") == "return":
            from cvar_opt.readers.scenarios.read import unit_portfolio

            book = unit_portfolio(scenarios)
        return scenarios, book

    @property
    def record(self) -> dict[str, Any]:
        """The JSON keys that say how to run this again: the command, and its flags as a settings file has them."""
        left_out = ("settings", "json", "verbose", "out", "threads", "memory", "cluster")
        flags = {name: value for name, value in self.options.items() if is_given(value) and name not in left_out}
        flags |= {name: flags[name][0] for name in ("scenarios", "likelihoods") if len(flags.get(name, ())) == 1}
        return {"command": self.name, "settings": {name.replace("_", "-"): value for name, value in flags.items()}}

    def deliver(
        self,
        result: AnyResult,
        tables: Iterable["Summary | None"],
        *,
        findings: tuple[str, Sequence[str]] | None = None,
        frontier: "FrontierResult | None" = None,
        extra: dict[str, Any] | None = None,
    ) -> None:
        """Print the result, and only then write it, so that a folder that cannot be written loses nothing."""
        from cvar_opt.output.headlines import headline
        from cvar_opt.output.result_files import result_json, with_frontier_warnings, write_result

        notes = self.notes + with_frontier_warnings(result, frontier).notes
        result = replace(result, notes=notes)
        extra = self.record | (extra or {})
        self.terminal.assumptions(notes)
        self.terminal.headline(headline(result))
        for table in filter(None, tables):
            self.terminal.table(table)
        if findings and not self.terminal.json_only:
            self.terminal.sentences(*findings)
        self.terminal.closing(notes)
        if self.terminal.json_only:
            self.terminal.json(result_json(result, frontier=frontier, extra=extra))
        if self.options.get("out"):
            with self.working(), stage("Writing the files"):
                written = write_result(result, self.options["out"], frontier=frontier, extra=extra)
            self.terminal.line(f"Wrote {', '.join(map(str, written))}")


class Command(click.Command):
    """A command whose flags are shown in titled sections, and whose function takes a `Run`."""

    def __init__(self, function: Callable[[Run], None], sections: Sections) -> None:
        self.sections = {**sections, "Everywhere": COMMON_OPTIONS}
        super().__init__(
            function.__name__,
            callback=lambda **typed: function(Run(click.get_current_context(), typed)),
            params=[param for section in self.sections.values() for param in section],
            help=function.__doc__,
        )

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, section in self.sections.items():
            records = [param.get_help_record(ctx) for param in section if isinstance(param, click.Option)]
            with formatter.section(title):
                formatter.write_dl(list(filter(None, records)))


def command(sections: Sections) -> Callable[[Callable[[Run], None]], Command]:
    """Make a function of a `Run` into a command with these flags."""
    return lambda function: Command(function, sections)
