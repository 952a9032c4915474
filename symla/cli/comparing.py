"""The `compare` command, with the flags that are its alone."""

from pathlib import Path
from typing import Any

from absl import flags as absl_flags

from symla.cli import console, flags
from symla.config.loading import all_but, load_config
from symla.core.errors import SymlaError, unknown
from symla.environments.base import Environment
from symla.evaluation.protocol import Evaluation
from symla.live.learner import bundled_learners
from symla.training.experiment import Experiment, Stage

_GENERAL_LEARNERS = ("hybrid", "blackbox", "general")


def _define(kind: Any, name: str, default: Any, meaning: str, **limits: float) -> Any:
    # A program that imports this module may have a flag of the same name.
    return kind(name, default, f"compare: {meaning}", allow_override=True, **limits)


_list, _integer = absl_flags.DEFINE_list, absl_flags.DEFINE_integer
_string = absl_flags.DEFINE_string
AGENTS = _define(_list, "agents", [], "learners and peers. By default, --learner and all peers.")
TASKS = _define(_list, "tasks", [], "tasks by name, in place of a whole --suite.")
LIFETIME = _define(_integer, "lifetime", 2000, "the steps in a life.", lower_bound=1)
LIFETIMES = _define(_integer, "lifetimes", 50, "the lives on each task.", lower_bound=1)
PEER_SHARE = _define(
    absl_flags.DEFINE_float,
    "peer_share",
    0.2,
    "the share of --lifetimes for peers that train a network.",
    lower_bound=0.001,
    upper_bound=1,
)
SEED = _define(_integer, "seed", 0, "of the lifetimes.", lower_bound=0, upper_bound=2**31)
WORKERS = _define(_integer, "workers", None, "processes; by default one a core.", lower_bound=1)
TUNE = _define(absl_flags.DEFINE_bool, "tune", False, "only tune the peers, on generated tasks.")
TUNED = _define(_string, "tuned", None, "the file that --tune wrote, in place of the bundled one.")
FASHION_FOLDER = _define(_string, "fashion_folder", None, "with Fashion-MNIST's IDX files.")
MLBENCH_FOLDER = _define(_string, "mlbench_folder", None, "with the .rda files of R's mlbench.")


def refuse_own_flags(command: str) -> None:
    """`--seed` or `--lifetime` would otherwise be ignored without a word."""
    for flag in absl_flags.FLAGS.get_flags_for_module(__name__):
        if flag.present:
            raise SymlaError(
                f"--{flag.name} is a flag of `compare`, not of `{command}`. A config's settings "
                "are written as in --gin.SEED=1."
            )


def compare() -> int:
    """run learners and tuned peers side by side, on a --suite, --env or a --gin_file's tasks"""
    from symla.compare import _own_runs, behaviour_suite, contenders, peers, report, running, tuning

    configured = _configured_environments()
    workdir = Path(flags.WORKDIR.value or "runs/compare").expanduser()
    results = Path(flags.RESULTS.value or workdir / "results").expanduser()
    given = [flags.LEARNER.value] if flags.LEARNER.value else []
    learners = given or [name for name in _GENERAL_LEARNERS if name in bundled_learners()]
    spelling = {name.lower(): name for name in (*peers.PEERS, running.RANDOM, "REINFORCE")}
    agents = [spelling.get(name.strip().lower(), name.strip()) for name in AGENTS.value]
    if "" in agents:
        raise SymlaError("--agents has an empty name. Write it as in --agents=general,PPO.")
    if TUNE.value:
        for name in set(agents) - peers.PEERS.keys():
            raise unknown("peer", name, peers.PEERS)
        options = LIFETIME.value, flags.TRIALS.value, SEED.value, WORKERS.value
        path = tuning.tune(agents or list(peers.PEERS), results / "tuning", *options)
        print(f"To compare under these settings, pass --tuned={path}. The trials are beside it.")
        return 0
    if flags.SUITE.value == ["bsuite"]:
        for source in filter(_own_runs.seeds_in, [*given, *agents]):
            raise SymlaError(f"bsuite takes single runs, and {source} is a folder of them.")
        table = behaviour_suite.run(
            [*given, *agents] or learners,
            TASKS.value or behaviour_suite.EXPERIMENTS,
            results / "bsuite",
            SEED.value,
            WORKERS.value,
            flags.RECOMPUTE.value,
        )
        console.print_table(*table)
        return 0
    sources: list[str] = []
    for source in [*given, *agents] if agents else [*learners, *peers.PEERS]:
        sources += [source] if source in peers.PEERS else _own_runs.variants_in(source)
    comparison = running.Comparison(
        tasks=_choose_tasks(configured),
        agents=list(dict.fromkeys(sources)),
        lifetime=LIFETIME.value,
        lifetimes=LIFETIMES.value,
        peer_share=PEER_SHARE.value,
        seed=SEED.value,
        tuned=Path(TUNED.value or contenders.TUNED).expanduser(),
        by_kind=not agents,
    )
    records = comparison.run(results, WORKERS.value, flags.RECOMPUTE.value)
    tables, page = report.write(records, workdir / "report")
    for table in tables:
        console.print_table(*table)
    print(f"The report is {page}, with table.csv and the curves beside it.")
    return 0


def _configured_environments() -> tuple[Environment, ...]:
    """Those of the config's meta-test. A config may also be there only to import plugins."""
    files, bindings = flags.GIN_FILE.value, flags.GIN_BINDINGS.value
    if not files and not bindings:
        return ()
    unread = all_but(Experiment, "stages", "evaluation") + all_but(Stage, "environments")
    unread += all_but(Evaluation, "environments")
    config = load_config(files, bindings, flags.search_paths(), unread)
    return config.experiment.meta_test.environments


def _choose_tasks(configured: tuple[Environment, ...] = ()) -> dict[str, Any]:
    from symla.compare import _own_tasks, tasks

    catalogue = tasks.catalogue(
        Path(FASHION_FOLDER.value or tasks.FASHION_FOLDER).expanduser(),
        Path(MLBENCH_FOLDER.value or tasks.MLBENCH_FOLDER).expanduser(),
    )
    is_chosen = TASKS.value or flags.ENV.value or configured
    suites = flags.SUITE.value or ([] if is_chosen else ["development"])
    for name in set(suites) - tasks.SUITES.keys():
        raise SymlaError(f"{unknown('suite', name, tasks.SUITES)} Or bsuite, on its own.")
    for name in set(TASKS.value) - catalogue.keys():
        seen = catalogue.keys() - set(tasks.SUITES["held_out"])  # A typo must not show the others.
        raise SymlaError(f"{unknown('task', name, seen)} For a Gymnasium id, use --env.")
    names = TASKS.value or [name for suite in suites for name in tasks.SUITES[suite]]
    own = {n: tasks.of_id(n) for n in flags.ENV.value} | _own_tasks.of_environments(configured)
    return {n: catalogue[n] for n in names} | own
