"""The flags, which follow t5x's."""

from absl import flags

from symla.core.errors import SymlaError

GIN_FILE = flags.DEFINE_multi_string(
    "gin_file", [], "A gin file or a bundled name; later ones win."
)
GIN_BINDINGS = flags.DEFINE_multi_string(
    "gin_bindings", [], "A binding, which wins over files. --gin.NAME=VALUE is the same."
)
GIN_SEARCH_PATHS = flags.DEFINE_multi_string(
    "gin_search_paths", [], "More folders, separated by commas, for gin files and their imports."
)
WORKDIR = flags.DEFINE_string("workdir", None, "Where to write; for train, runs/CONFIG by default.")
DEVICES = flags.DEFINE_integer(
    "devices", None, "Devices on this host; by default all, or one per CPU core.", lower_bound=1
)
CHECKPOINT_SECONDS = flags.DEFINE_float(
    "checkpoint_seconds", 30, "train: the time between checkpoints.", lower_bound=0
)
TENSORBOARD = flags.DEFINE_bool("tensorboard", False, "train: also write metrics for TensorBoard.")
LEARNER = flags.DEFINE_string(
    "learner", None, "A bundled name, a path, or a hand-written rule such as Thompson."
)
ENV = flags.DEFINE_multi_string("env", [], "eval, compare: a Gymnasium id to test on.")
ANIMATE = flags.DEFINE_bool("animate", False, "train, eval: also write a GIF of one lifetime.")
JAVASCRIPT = flags.DEFINE_bool("javascript", False, "export: write JSON and a module, not ONNX.")
PRESET = flags.DEFINE_enum(
    "preset", "small", ["small", "paper"], "reproduce: sized for two cores, or as in the paper."
)
SEEDS = flags.DEFINE_list("seeds", ["0", "1", "2"], "reproduce: the meta-training seeds.")
RESULTS = flags.DEFINE_string(
    "results",
    None,
    "reproduce, report, bench, compare, tune: where data files go; by default WORKDIR/results.",
)
RECOMPUTE = flags.DEFINE_bool(
    "recompute", False, "reproduce, compare: measure again. Old results go to superseded/."
)
SUITE = flags.DEFINE_list(
    "suite", [], "bench: speed, variants, scaling, latency. compare: development, final or bsuite."
)
CHOICES = flags.DEFINE_multi_string(
    "choices", [], "tune: a setting and the values to draw from, as in 'ES.sigma=0.05|0.1'."
)
TRIALS = flags.DEFINE_integer(
    "trials",
    20,
    "tune, compare --tune: how many settings to try.",
    lower_bound=1,
    allow_override=True,
)
TRIAL_SECONDS = flags.DEFINE_float(
    "trial_seconds", 60, "tune: the training time of each trial.", lower_bound=0
)
BENCH_SECONDS = flags.DEFINE_float(
    "bench_seconds", 4, "bench: the least time for a measurement.", lower_bound=0
)
DISTRIBUTED = flags.DEFINE_bool(
    "distributed", None, "Join other hosts; by default, if Slurm or a TPU pod started several."
)
COORDINATOR = flags.DEFINE_string("coordinator", None, "HOST:PORT of process 0.")
NUM_PROCESSES = flags.DEFINE_integer("num_processes", None, "How many in all.", lower_bound=1)
PROCESS_ID = flags.DEFINE_integer("process_id", None, "This one's number.", lower_bound=0)


def rewrite_gin_flags(argv: list[str]) -> list[str]:
    """--gin.NAME=VALUE -> --gin_bindings=NAME=VALUE, keeping the order."""
    for argument in argv:
        if argument.startswith("--gin.") and "=" not in argument:
            raise SymlaError(f"{argument} has no value. Write {argument}=VALUE, with no spaces.")
    return [f"--gin_bindings={a[6:]}" if a.startswith("--gin.") else a for a in argv]


def search_paths() -> list[str]:
    return [path for value in GIN_SEARCH_PATHS.value for path in value.split(",") if path]
