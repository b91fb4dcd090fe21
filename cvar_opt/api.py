"""The public names. Each is a promise; everything else in the package may change."""

from cvar_opt.common.text import use_dialect
from cvar_opt.compute.cluster import use_cluster
from cvar_opt.compute.memory import use_memory
from cvar_opt.errors import CvarOptError, InfeasibleError, InputError, LimitError, SolverError, UnboundedError
from cvar_opt.jobs.figures import Figures
from cvar_opt.jobs.frontier import FrontierResult, frontier
from cvar_opt.jobs.optimize import OptimizeResult, optimize
from cvar_opt.jobs.risk import RiskResult, compare_methods, risk
from cvar_opt.jobs.simulate import simulate
from cvar_opt.jobs.stress.run import StressResult, stress
from cvar_opt.jobs.study.repeat import StudyResult, study
from cvar_opt.lp.cvxpy_model import cvar_expression, cvxpy_constraints
from cvar_opt.lp.mps import write_mps
from cvar_opt.lp.problem import (
    Auxiliary,
    Bounds,
    CVaRLimit,
    Linear,
    MaxReturn,
    MinCVaR,
    MinWorstCVaR,
    Problem,
    Solution,
    TermFigures,
    TradeRules,
)
from cvar_opt.lp.solve import solve
from cvar_opt.mandate.file import read_mandate
from cvar_opt.mandate.mandate import AverageLimit, GroupLimit, Mandate, PositionLimits, Trading
from cvar_opt.market.assumptions import Assumptions, read_assumptions
from cvar_opt.measures.contributions import cvar_contributions
from cvar_opt.measures.shortfall import ExponentialShortfall, PolynomialShortfall
from cvar_opt.measures.tail import conditional_value_at_risk, value_at_risk
from cvar_opt.models.build import CreditRiskPlus, GaussianCopula, MarkToMarket, Migration, TCopula, build_model
from cvar_opt.output.result_files import write_result
from cvar_opt.output.scenario_files import write_scenarios
from cvar_opt.portfolio.portfolio import Portfolio
from cvar_opt.readers.portfolio.read import read_portfolio
from cvar_opt.readers.scenarios.read import read_scenarios
from cvar_opt.reproduce.run import Reproduction, reproduce_paper
from cvar_opt.sampling.adaptive.sampler import Adaptive
from cvar_opt.sampling.crude import Crude
from cvar_opt.sampling.glasserman_li import GlassermanLi
from cvar_opt.sampling.papers.chan_kroese import conditional_tail_probability
from cvar_opt.sampling.papers.grundke import GrundkeThreeStep
from cvar_opt.scenarios.scenario_set import ScenarioSet

__all__ = [
    "Adaptive",
    "Assumptions",
    "Auxiliary",
    "AverageLimit",
    "Bounds",
    "CVaRLimit",
    "CreditRiskPlus",
    "Crude",
    "CvarOptError",
    "ExponentialShortfall",
    "Figures",
    "FrontierResult",
    "GaussianCopula",
    "GlassermanLi",
    "GroupLimit",
    "GrundkeThreeStep",
    "InfeasibleError",
    "InputError",
    "LimitError",
    "Linear",
    "Mandate",
    "MarkToMarket",
    "MaxReturn",
    "Migration",
    "MinCVaR",
    "MinWorstCVaR",
    "OptimizeResult",
    "PolynomialShortfall",
    "Portfolio",
    "PositionLimits",
    "Problem",
    "Reproduction",
    "RiskResult",
    "ScenarioSet",
    "Solution",
    "SolverError",
    "StressResult",
    "StudyResult",
    "TCopula",
    "TermFigures",
    "TradeRules",
    "Trading",
    "UnboundedError",
    "build_model",
    "compare_methods",
    "conditional_tail_probability",
    "conditional_value_at_risk",
    "cvar_contributions",
    "cvar_expression",
    "cvxpy_constraints",
    "frontier",
    "optimize",
    "read_assumptions",
    "read_mandate",
    "read_portfolio",
    "read_scenarios",
    "reproduce_paper",
    "risk",
    "simulate",
    "solve",
    "stress",
    "study",
    "use_cluster",
    "use_dialect",
    "use_memory",
    "value_at_risk",
    "write_mps",
    "write_result",
    "write_scenarios",
]
