"""The `compare` command, with the flags that are its alone."""

from pathlib import Path
from typing import Any

from absl import flags as absl_flags

from symla.cli import console, flags
from symla.core.errors import SymlaError, unknown
from symla.live.learner import bundled_learners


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
    """run learners and tuned peers side by side, on a bundled --suite or on --env"""
    from symla.compare import behaviour_suite, contenders, peers, report, running, tuning

    if flags.GIN_FILE.value or flags.GIN_BINDINGS.value:
        raise SymlaError(
            "`compare` reads no gin files. Choose tasks with --suite, --tasks or --env."
        )
    workdir = Path(flags.WORKDIR.value or "runs/compare").expanduser()
    results = Path(flags.RESULTS.value or workdir / "results").expanduser()
    given = [flags.LEARNER.value] if flags.LEARNER.value else []
    learners = given or [name for name in ("blackbox", "general") if name in bundled_learners()]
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
    comparison = running.Comparison(
        tasks=_choose_tasks(),
        agents=list(dict.fromkeys([*given, *agents] if agents else [*learners, *peers.PEERS])),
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


def _choose_tasks() -> dict[str, Any]:
    from symla.compare import tasks

    catalogue = tasks.catalogue(
        Path(FASHION_FOLDER.value or tasks.FASHION_FOLDER).expanduser(),
        Path(MLBENCH_FOLDER.value or tasks.MLBENCH_FOLDER).expanduser(),
    )
    suites = flags.SUITE.value or ([] if TASKS.value or flags.ENV.value else ["development"])
    for name in set(suites) - tasks.SUITES.keys():
        raise SymlaError(f"{unknown('suite', name, tasks.SUITES)} Or bsuite, on its own.")
    for name in set(TASKS.value) - catalogue.keys():
        seen = catalogue.keys() - set(tasks.SUITES["held_out"])  # A typo must not show the others.
        raise SymlaError(f"{unknown('task', name, seen)} For a Gymnasium id, use --env.")
    names = TASKS.value or [name for suite in suites for name in tasks.SUITES[suite]]
    return {n: catalogue[n] for n in names} | {n: tasks.of_id(n) for n in flags.ENV.value}
