"""What to meta-train: one or more stages, and the meta-test that follows."""

import functools
import math

import jax
import numpy as np

from symla.agents._backends import backend_of
from symla.agents.base import Agent, param_shapes, require_fit, same_shapes
from symla.agents.symla.agent import SymLA
from symla.core.errors import SymlaError
from symla.core.registry import PARTS
from symla.core.settings import Count, Fraction, Positive, Seed, Settings
from symla.environments.base import Environment
from symla.evaluation.protocol import Evaluation, Lifetime
from symla.live.learner import Learner
from symla.optimizers.base import MetaOptimizer
from symla.optimizers.es import ES
from symla.optimizers.problem import Problem
from symla.training.validation import Validation


@PARTS.register
class Stage(Settings):
    """Meta-training under one set of settings. Every member lives in every environment."""

    environments: tuple[Environment, ...] = ()
    """Where each member lives. They may differ in their sizes. In gin, each may carry its weight
    and copies."""
    agent: Agent = SymLA()
    """The architecture whose parameters are meta-trained."""
    optimizer: MetaOptimizer = ES()
    """The meta-optimiser."""
    generations: Count = 100
    """The number of updates."""
    population: Count = 128
    """The number of members. For ES, that is twice the number of antithetic pairs."""
    evaluations: Count = 1
    """The lifetimes of each member in each environment."""
    lifetime: Lifetime = 100
    """The steps in a lifetime."""
    weights: tuple[Positive, ...] = ()
    """The weight of each environment in the objective. By default they are equal."""
    window: Count | None = None
    """For gradients: the steps of each life that a generation takes. The next goes on from there.
    None: a whole lifetime."""
    short_lives: Fraction = 0.0
    """The share of lives that last only one window."""
    copies: tuple[Count, ...] = ()
    """Multiplies `evaluations` for each environment, so that cheap ones can have more lives."""
    renewal: Count | None = None
    """With a window: all lives end together every so many generations. Checkpoints wait for that,
    and are then far smaller, since they hold no lives. None: never."""

    def validate(self) -> None:
        group = self.optimizer.group_size
        if self.population % group:
            self.refuse(
                "population",
                f"must be a multiple of {group} for {type(self.optimizer).__name__}, which "
                f"evaluates members in groups of {group}. "
                f"Try {math.ceil(self.population / group) * group}, not {self.population}.",
            )
        for name in ("weights", "copies"):
            if len(getattr(self, name)) not in (0, len(self.environments)):
                self.refuse(name, f"needs one for each of {len(self.environments)} environments.")
        if self.window is None:
            if self.renewal:
                self.refuse("renewal", "needs a window. Set Stage.window, or leave this at None.")
            if self.short_lives:
                self.refuse("short_lives", "needs a window. Set Stage.window, or leave this at 0.")
        elif not self.optimizer.keeps_lives:
            self.refuse(
                "window",
                f"must be None for {type(self.optimizer).__name__}, which scores whole lifetimes. "
                "Imitation and ActorCritic take a window.",
            )

    @functools.cached_property
    def problem(self) -> Problem:
        if not self.environments:
            self.refuse("environments", "is empty. Bind it, for example to [@CartPole()].")
        weights = self.weights or (1.0,) * len(self.environments)
        backend = backend_of(self.agent)
        return Problem(
            agent=backend.differentiable() if self.optimizer.needs_gradients else self.agent,
            environments=self.environments,
            shares=tuple(weight / sum(weights) for weight in weights),
            lifetime=self.lifetime,
            evaluations=self.evaluations,
            population=self.population,
            window=self.window and min(self.window, self.lifetime),
            short_lives=self.short_lives,
            copies=self.copies,
            renewal=self.renewal,
        )


@PARTS.register
class Experiment(Settings):
    """A whole run. Each stage starts from the parameters that the one before ended with."""

    stages: tuple[Stage, ...] = (Stage(),)
    """The stages, in order."""
    seed: Seed = 0
    """Decides the initial parameters and all that meta-training draws."""
    start_from: str | None = None
    """The name or path of a learner whose parameters the first stage starts from. If no agent is
    given, the stages take its architecture."""
    evaluation: Evaluation = Evaluation()
    """The meta-test at the end."""
    validation: Validation | None = None
    """Scores the learner now and then during the run, as `@Validation()`."""

    def validate(self) -> None:
        if not self.stages:
            self.refuse("stages", "needs at least one stage, such as [@Stage()].")

    @property
    def generations(self) -> int:
        return sum(stage.generations for stage in self.stages)

    @property
    def meta_test(self) -> Evaluation:
        last = self.stages[-1]
        return self.evaluation.replace(
            environments=self.evaluation.environments
            or tuple(environment.as_tested for environment in last.environments),
            lifetime=self.evaluation.lifetime or last.lifetime,
        )

    def check(self) -> None:
        """Raises if one set of parameters cannot serve every stage and the meta-test."""
        first = self.stages[0].problem
        if not first.size:
            raise SymlaError(
                f"{type(first.agent).__name__} has no parameters to meta-train. "
                "To measure it, use `eval --learner=NAME` or list it in Evaluation.peers."
            )
        spaces = first.environments[0].spaces
        for number, stage in enumerate(self.stages, 1):
            for environment in stage.problem.environments:
                require_fit(stage.agent, spaces, environment.spaces)
            if not same_shapes(param_shapes(stage.agent, spaces), first.shapes):
                raise SymlaError(
                    f"The agent of stage {number} has other parameters than that of stage 1. Keep "
                    "the architecture and its hidden, message and link sizes the same throughout."
                )
            stage.optimizer.check_problem(stage.problem)
        if self.validation is not None:
            self.validation.check()
            for environment in self.validation.environments:
                require_fit(first.agent, spaces, environment.spaces)
        blank = jax.tree.map(lambda leaf: np.broadcast_to(np.float32(0), leaf.shape), first.shapes)
        self.meta_test.contenders(Learner(self.stages[-1].agent, blank, spaces))
