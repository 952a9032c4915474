"""Makes reference/scores.md: every long table of results/, each with its method."""

from collections.abc import Iterator

from docs import _convolution_tables, _paper_tables
from docs import _hybrid_tables as hybrid
from docs import _pooled as pooled
from docs import _stored as stored
from docs import _tables as tables
from docs._pooled import cell, grid, rivals
from docs._tables import ROOT, Rows

Parts = Iterator[str | Rows]
_NOTICE = "<!-- `python -m docs.write_scores` writes this page. Edit docs/_score_sheet.py. -->"
_ARMS = {"2 arms": "Bandit$"} | {str(n): rf"^Uniform.*={n}\)" for n in (5, 10, 20, 50)}


def text() -> str:
    parts = (
        _NOTICE,
        "# All scores",
        "These tables are made from `results/`, which holds each run's config, seed and hardware. "
        "Rounding depends on the processor and the release, so a rerun will not match bit for bit.",
        *(part for make in (_peers, _studies, _learners, _configs, _speed) for part in make()),
    )
    shown = (part if isinstance(part, str) else tables.as_markdown(part) for part in parts)
    return "\n\n".join(part.strip() for part in shown) + "\n"


def _shell(*lines: str) -> str:
    return "\n".join(["```sh", *lines, "```"])


def _peers() -> Parts:
    yield "## Against peers"
    yield (
        "[The comparison](../compare.md) gives the method. These are mean totals in 2,000 steps, "
        "with 95% intervals. Times are the agent's own in the median life, on one core of busy AMD "
        "EPYCs that differ in speed by about two times. `blackbox` and `general` ran without the "
        "guard, which changes lives little or not at all on the seven tasks that were checked. "
        "`hybrid` ran with glibc's thresholds for returning memory raised, which saves some time."
    )
    yield "### The suite `held_out_1`"
    yield "The scores of `hybrid` are in the README."
    yield tables.peer_table("held_out_1")
    yield tables.aggregates("held_out_1", list(tables.rescaled("held_out_1")[0]["hybrid"]))
    yield tables.cost_table("held_out_1")
    yield "### The suite `final`"
    yield "The learners' scores are in [the comparison](../compare.md#the-suite-final)."
    yield tables.peer_table("final")
    yield tables.grouped_aggregates("final", tables.UNRELATED, "all")
    yield tables.cost_table("final")
    yield "### The suite `development`"
    yield (
        "These tasks were watched while all three learners and their families were made. "
        "FrozenLake is not slippery, and Fashion-MNIST is projected to 64 inputs anew in each life."
    )
    yield _shell("symla compare --suite=development --peer_share=1 --results=results/compare")
    yield tables.short_table("development")
    yield tables.peer_table("development")
    yield tables.grouped_aggregates("development", "not inside a family", "all")
    yield tables.cost_table("development")
    yield "### Long lives"
    yield "Three lives of 20,000 steps, ± the standard error."
    yield _shell("symla compare --agents=blackbox,general --lifetime=20000 --lifetimes=3")
    yield pooled.long_lives("blackbox", "general")
    yield (
        "Four lives of `hybrid` where a standard error is given, and otherwise "
        "one. The challenger was tuned on other seeds. Falls are negative. Beside it is one life "
        "of the peer that is best in 2,000 steps, as tuned for that length and not for this one."
    )
    yield _shell("symla compare --tasks=hopper --agents=hybrid,SAC --lifetime=20000 --lifetimes=1")
    yield hybrid.long_life_table()
    yield "### Arbiters and advisers"
    yield (
        "Mean scores of real lives on generated validation tasks: 8 lives of 2,000 steps, which "
        "are the same for all. The other columns are differences from `hybrid` in the same life, "
        "with 95% intervals. `TurnTaking` follows whoever paid most of late, and was not tuned."
    )
    yield _shell(
        "python -m examples.other_arbiters",
        "symla compare --gin_file=hybrid_validation.gin --lifetimes=8 --seed=100 \\",
        "    --agents=hybrid,runs/turns.npz,runs/fixed.npz,blackbox,general,RewardRidge,Counts,"
        "Planner,Regulator",
    )
    yield hybrid.arbiter_table()
    yield "### bsuite"
    yield _shell("symla compare --suite=bsuite --agents=general,blackbox --results=results")
    yield (
        "These are 7 of the 23 experiments of [bsuite](https://github.com/google-deepmind/bsuite) "
        "(Osband et al., 2020), at full length and by its own scoring, from 0 to 1, ± the "
        "jackknife standard error over 20 runs. The last two columns are read off the chart in its "
        "example report, whose categories also hold other experiments, so they are only a guide. "
        "On the discounting chain, a random policy scores as much as the learners. "
        "`--tasks` takes others by name, or `all`: the 20 that need no MNIST, which can take over "
        "100 million steps."
    )
    yield tables.bsuite_table()
    yield "### Kinship"
    yield "The [marks](../compare.md#kinship-with-the-training-tasks) are model-labelled."
    yield tables.kinship_table()


def _studies() -> Parts:
    yield "## The paper's studies"
    yield (
        "See [the method](../results.md). From here on, ± is the standard error over "
        "the meta-training seeds 0, 1 and 2, none left out, or over lives where there is one seed. "
        "Settings were tuned on seeds from 100 up, and training never meets the meta-test's lives."
    )
    yield "### 1. Similar environments"
    yield (
        "Expected regret in 100 pulls, over 10,000 lives a seed. From left to right, the Bayes "
        "optimum is 1.75, 1.22, 0.62, 1.00 and 2.32."
    )
    kinds = {"independent": "Bandit$"} | {k: k for k in ("uniform", "easy", "medium", "hard")}
    yield grid("Agent, trained on", kinds, rivals("bandits"), pooled.regret)
    yield "### 2. Unseen action spaces"
    yield (
        "Reward in 100 pulls, over 10,000 lives a seed. MetaRNN runs only at its own size. Duan et "
        "al. (2016) report 78.7 and 83.5 for RL² at 5 and 10 arms, and 78.3 and 82.8 for Gittins."
    )
    chance = {"Random": ("arms/2_arms-symla-*", "Random")}
    yield grid("Agent, trained on", _ARMS, rivals("arms") | chance)
    yield "### 3. Unseen observation spaces"
    yield (
        "Totals in 500 steps, over 1,000 lives a seed. One seed of MetaRNN reaches no goal on "
        "MountainCar."
    )
    tasks = {
        "cartpole": "CartPole, falls",
        "acrobot": "Acrobot, goals",
        "mountain_car": "MountainCar, goals",
    }
    chance = {f"Random, {name}": (f"control/{t}-symla-*", "Random") for t, name in tasks.items()}
    orders = {"Plain": r"^\w+$", "Shuffled": "Shuffled"}
    yield grid("Agent, task", orders, rivals("control", tasks) | chance)
    yield "### 4. Unseen tasks"
    yield "Reward in 500 steps of a grid with 9 squares, over 1,000 lives a seed."
    agents = rivals("heart_trap", {"heart_trap": "by imitation", "heart trap es": "by ES alone"})
    chance = {"Random": ("heart_trap/heart_trap-symla-*", "Random")}
    yield grid("Agent", {"Plain": "Trap$", "Swapped": "swapped"}, agents | chance)
    yield pooled.fifths({f"{label}, plain": (s, "Trap$") for label, s in agents.items()})
    yield "### 5. Unseen environments"
    yield (
        "Totals in 500 steps, over 1,000 lives a seed. The grid has 9 squares and one obstacle. "
        "All tasks are projected to 16 inputs, anew in each life. *Blind* is the same learner with "
        "its observations zeroed. `grid and systems` is our finding, and no test of the claim."
    )
    tests = {
        "Grid, reward": "DenseGrid",
        "Swinging pole, reward": "^Projected.*Pole,",
        "The same, blind": "^Blind.*Pole,",
        "Falling pole, falls": "^Projected.*can_fall",
        "The same, blind ": "^Blind.*can_fall",
    }
    chance = {"Random": ("transfer/grids-symla-*", "Random")}
    yield grid("Agent, trained on", tests, rivals("transfer") | chance)
    yield from ("### Budgets", "Of one run, on one core of an AMD EPYC (Zen 3).", pooled.budgets())
    yield "### The paper's recipes"
    yield (
        "Each ran unchanged with seed 0, and was stopped early. It has the meta-test of its "
        "preset: `studies/wang_independent.gin`, `cartpole.gin` or `studies/dense_grid.gin`. "
        "Core-hours are the generations times the median one's time."
    )
    yield _shell(
        "symla --gin_file=paper/cartpole.gin --workdir=runs/paper/cartpole",
        "symla --gin_file=cartpole.gin --workdir=runs/cartpole",
        "python -m docs.store_paper_run runs/paper/cartpole runs/cartpole",
    )
    yield from (_paper_tables.budgets(), _paper_tables.scores())
    yield (
        "The population's score in meta-training, with seed 0. Until its drop, the preset of "
        "`dense_grid` trains on bandits, and then on the smaller grid."
    )
    yield "![Training curves of the recipes and the presets](../figures/paper_recipes.png)"
    yield from ("The transfer of `dense_grid`, as it trains:", _paper_tables.transfer())


def _learners() -> Parts:
    yield from ("## Bundled learners", "Each is seed 0 of the config in its `provenance`.")
    yield "### `blackbox`"
    yield "Both tests are inside a family that it trained on, and so show no transfer."
    yield _shell(
        "symla eval --learner=blackbox --gin_file=parts/arms_in_any_units.gin",
        "symla eval --learner=blackbox --gin_file=parts/rewired_cartpole.gin",
    )
    yield "Reward in 100 pulls, over 2,000 lives. *Disguised* rewards have drawn units."
    tests = {f"{n} arms": rf"^Uniform.*={n}\)" for n in (5, 10, 50)}
    tests |= {f"{n}, disguised": rf"^Disguised.*={n}\)" for n in (5, 10, 50)}
    agents = {"`blackbox`": "DeltaSymLA", "Thompson": "Thompson"}
    yield grid("Agent", tests, {label: ("blackbox/arms", x) for label, x in agents.items()})
    yield "CartPole's falls in 50 lives of 2,000 steps. The change comes at step 800."
    own, chance = ("blackbox/rewired", "DeltaSymLA"), ("blackbox/rewired", "Random")
    changes = {"force reversed": (own, "shuffling=0"), "sensors shuffled": (own, "shuffling=1")}
    yield pooled.fifths(changes | {"a random policy": (chance, "shuffling=0")})
    yield "### Sizes of `blackbox`"
    yield "After 13 million steps of its first stage, with one seed each."
    yield _shell(
        "symla --gin_file=blackbox/sizes.gin --gin.UNITS=96 --gin.HEADS=8 --workdir=runs/sizes/a",
        "python docs/draw_sizes.py runs/sizes/*",
    )
    yield pooled.sizes()
    yield "![Validation against steps and against size](../figures/blackbox_sizes.png)"
    yield "### Memories"
    yield (
        "Validation after 9 million steps of imitation, from a random policy (0) to the oracle "
        "(1), over 32 lives of 1,000 steps. The tasks are generated, and of the training families. "
        "Each row is one run."
    )
    yield _shell(
        "symla --gin_file=blackbox/memories.gin --gin.SEED=0 --workdir=runs/memory/a",
        "python -m docs.store_memories runs/memory/*",
    )
    yield pooled.memories()
    yield "### Springs alone"
    yield _shell(
        "symla --gin_file=systems.gin --workdir=runs/systems --gin.SEED=0",
        "symla eval --learner=runs/systems --gin_file=parts/gymnasium_control.gin",
    )
    yield (
        "Totals in 2,000 steps of Gymnasium's own tasks, over 50 lives. The tasks were in view "
        f"during tuning. CartPole is {tables.marks('cartpole', ['systems'])}, and the other two "
        f"are {tables.marks('acrobot', ['systems'])}. The learner adapts within its first "
        "episodes. On Acrobot it gets worse in lives longer than its 1,024 steps of training."
    )
    tests = {"CartPole, falls": r"failure\)", "shuffled": "shuffled", "blind": "blind"}
    tests |= {"Acrobot, goals": "Acrobot", "MountainCar, goals": "MountainCar"}
    seeds = {f"Seed {seed}": (f"systems/gymnasium-{seed}", "SymLA") for seed in range(3)}
    yield grid("Agent", tests, seeds | {"Random": ("systems/gymnasium-0", "Random")})
    yield from _general()
    yield "### Specialists"
    yield (
        "`cartpole` and `mountain_car` are seed 0 of study 3, and `heart_trap` of study 4. In "
        f"500 steps, `acrobot` reaches {cell(('other/acrobot-0', 'SymLA'), '^Acrobot')} goals, "
        "and `dense_grid` earns 220.6 ± 1.4 on study 5's grid, each over 1,000 lives. "
        "`bandit` earns this in 100 pulls, over 4,000 lives that are the same for all:"
    )
    agents = {"`bandit`": "SymLA", "Thompson": "Thompson", "Gittins": "Gittins"}
    yield grid("Agent", _ARMS, {label: ("other/many_arms-0", x) for label, x in agents.items()})


def _general() -> Parts:
    yield "### `general`"
    yield "Expected payout in 2,000 steps of 40 contextual bandits, inside a training family."
    yield _shell("symla eval --learner=general --gin_file=parts/contextual_bandits.gin")
    tests = {"Linear": r"\(kind=linear", "With 32 inputs": "=32", "Nonlinear": "nonlinear"}
    agents = {"`general`": "LeastSquares", "LinUCB, untuned": "LinUCB", "Random": "Random"}
    yield grid("Agent", tests, {label: ("general/contextual", x) for label, x in agents.items()})
    yield (
        "It was chosen over two rivals with SymLA's cell, in `gin_configs/general/`, on these "
        "generated tasks: scores in 2,000 steps, over 48 lives. The rivals trained for 15 minutes, "
        "and `general` for 146. Grid and Tabular are kin, and the others inside a family."
    )
    names = "Cluster", "Graph", "survive", "escape", "Heart", "Grid", "Tabular"
    sources = {
        "`general`": ("general/general", "LeastSquares"),
        "SymLA, ES": ("general/symla_es", "SymLA"),
        "SymLA, imitation and ES": ("general/symla_imitation", "SymLA"),
        "Random": ("general/general", "Random"),
    }
    yield grid("Agent", {name.title(): name for name in names}, sources)
    yield (
        "Below are totals in 2,000 steps of development tasks, over 10 to 100 lives. REINFORCE is "
        "ours, with the best of six settings on the validation tasks. For `general`, CartPole is "
        "inside a family, and the others are kin."
    )
    yield _shell("symla compare --agents=results/general/untrained.npz,REINFORCE --tasks=catch")
    tests = {"CartPole, falls": "cartpole", "Acrobot, goals": "acrobot"}
    tests |= {tables.title(t): t for t in ("frozen_lake", "catch", "digits", "fashion_mnist")}
    agents = {
        "`general` before meta-training": "untrained",
        "SymLA, ES": "symla_es",
        "SymLA, imitation and ES": "symla_imitation",
        "REINFORCE": "REINFORCE",
    }
    yield grid("Agent", tests, {k: (f"held_out/*-{x.lower()}-2000", x) for k, x in agents.items()})


def _configs() -> Parts:
    yield "## Other configs"
    yield (
        "All but `bandit.gin` are in `gin_configs/examples/`, and are tested inside the family "
        "that they train on. First comes the expected regret in 100 pulls of two arms, where the "
        "optimum is 1.75. `bandit.gin` has the seeds 10 to 19, and 922 million steps; actor-critic "
        "has 10 million, and the rest 31 million."
    )
    sources = {
        "`bandit.gin`": ("other/bandit-*", "SymLA"),
        "`actor_critic.gin`": ("other/actor_critic_symla-*", "SymLA"),
        "with `meta_rnn.gin`": ("other/actor_critic_meta_rnn-*", "MetaRNN"),
        "`optimizers.gin`": ("other/optimizer_es-*", "SymLA"),
        "with `evosax.gin`, `Evosax.learning_rate=0.02`": ("other/optimizer_pgpe-*", "SymLA"),
        "with `evosax.gin`, `STRATEGY=SNES`": ("other/optimizer_snes-*", "SymLA"),
        "with `evosax.gin`, `STRATEGY=Sep_CMA_ES`": ("other/optimizer_sep_cma_es-*", "SymLA"),
        "Thompson sampling": ("other/bandit-*", "Thompson"),
    }
    yield grid("Config", {"Regret": ""}, sources, pooled.regret)
    yield (
        "Next are totals over a life. One layer's logits are a sum of one term for each input, so "
        "it can score at most 10 on parity. `Evaluation.hidden_layers` sets other widths and "
        "depths. The untrained objective has `GENERATIONS=1` and `ES.learning_rate=1e-12`. "
        "Fashion-MNIST and its labels are Zalando Research's; training saw only its training split."
    )
    rows = [["Config and test", "Score", "Beside", "Its score"]]
    for label, files, agent, test, rival, rivals_files, rivals_agent in _EXAMPLES:
        other = cell((f"other/{rivals_files or files}-*", rivals_agent or rival), test)
        rows.append([label, cell((f"other/{files}-*", agent), test), rival, other])
    yield rows
    yield from _convolution_tables.section()


_OBJECTIVE = "learned_objective", "LearnedObjective"
_UNTRAINED = "untrained", "learned_objective_untrained", "LearnedObjective"
_RANDOM, _REINFORCE = ("Random", "", ""), ("Reinforce", "", "")
_META_RNN, _ONE_LAYER = ("MetaRNN", "first_arm_meta_rnn", ""), ("one layer", "one_layer", "SymLA")
# A label, the files and the agent, the test, and a rival's label, files and agent if they differ.
_EXAMPLES = (
    ("`two_layers.gin`: parity, 20 steps", "two_layers", "SymLA", "", *_ONE_LAYER),
    ("with 16 hidden units in place of 2", "two_layers_as_16", "SymLA", "", *_RANDOM),
    ("with a second hidden layer", "two_layers_as_2_2", "SymLA", "", *_RANDOM),
    ("`first_arm.gin`: 100 pulls", "first_arm_symla", "SymLA", "Bandit$", *_META_RNN),
    ("with the arms swapped", "first_arm_symla", "SymLA", "swapped", *_META_RNN),
    ("`pendulum.gin`: 200 steps", "pendulum", "SymLA", "", *_RANDOM),
    ("`maml.gin`: CartPole's falls in 500 steps", "maml", "MAML", "^CartPole", *_REINFORCE),
    ("shuffled", "maml", "MAML", "Shuffled", *_REINFORCE),
    ("`learned_objective.gin`: 2 contexts and arms", *_OBJECTIVE, "Bandit$", *_UNTRAINED),
    ("the same", *_OBJECTIVE, "Bandit$", *_REINFORCE),
    ("with 4 of each, unseen", *_OBJECTIVE, "=4", *_UNTRAINED),
    ("the same", *_OBJECTIVE, "=4", *_REINFORCE),
    ("`fashion_mnist.gin`: correct of 200", "fashion_mnist", "SymLA", "", *_RANDOM),
)


def _speed() -> Parts:
    yield "## Speed"
    yield (
        "Agent steps per second over whole generations of `gin_configs/bench/`, on two virtual "
        "cores of an AMD EPYC (Zen 4, AVX-512), with Python 3.11 and JAX 0.10. The host is shared, "
        "so the paths of a workload are timed in turn, and given as a median and a range. The "
        "*default* path is the kernel, and the *baseline* is SymLA as one would first write it. "
        "The share of peak counts matrix products alone, against a measured 207 GFLOP/s."
    )
    yield stored.bench(ROOT / "results/bench/speed.json")
    yield "The other variants, on one core of a Zen 3, where `portable` has half of JAX's lanes."
    yield stored.bench(ROOT / "results/bench/variants.json")
    yield "### Meta-training `blackbox`"
    yield _shell("taskset -c 1 python -m examples.training_speed OTHER_CHECKOUT --stages 1 4")
    yield (
        "Steps in a second of processor time, on one busy core of a Zen 3, from a random start "
        "with seed 0. The other checkout has only the cells in the kernel. The two take 15 turns "
        "of one generation each. Stage 4 is the longest. Compiling is not counted."
    )
    yield stored.training_speed(ROOT / "results/bench/training.json")
    yield from ("### Scaling", "Memory is the whole process's, on the two cores above.")
    yield stored.bench(ROOT / "results/bench/scaling.json")
    yield "### Latency"
    yield (
        "On CartPole, on one core of a Zen 3. A start lasts to the end of the first generation. "
        "The host is shared, and its speed varies twofold between runs."
    )
    yield stored.bench(ROOT / "results/bench/latency.json")
    yield "### The speed of `hybrid`"
    yield _shell("python -m examples.hybrid_speed")
    yield (
        "On two idle cores of a Zen 3. `hybrid` and the tuned peer live two lives of 2,000 steps "
        "in turn. A first step is that of a new process, from loading the learner, which compiles "
        "or finds the kept program. The last two columns are of one life of 20,000 steps. "
        "Memory is the whole process's, with the task's packages and data. Reading Shuttle's "
        "table takes about 110 MB, and the peak of a first life varies by 30 MB between runs."
    )
    yield hybrid.speed_table()
