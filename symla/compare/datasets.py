"""Labelled data sets as contextual bandits. Nothing is downloaded."""

import functools
import gzip
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete

from symla.compare._needs import Data, Need, Package, require
from symla.core.errors import SymlaError, import_extra
from symla.core.spaces import vector_space

FASHION_FOLDER = Path("/usr/share/datasets/fashion-mnist")
MLBENCH_FOLDER = Path("/usr/lib/R/site-library/mlbench/data")
PROJECTED_SIZE = 64  # As many as a digit has pixels.


class LabelBandit(gymnasium.Env[np.ndarray, int]):
    """Shows one example an episode, and pays 1 for its label. None recurs until all were shown."""

    def __init__(self, examples: np.ndarray, labels: np.ndarray) -> None:
        self.examples, self.labels = examples.astype(np.float32), labels
        self.observation_space = vector_space(examples.shape[1])
        self.action_space = Discrete(int(labels.max()) + 1)
        self._unseen: list[int] = []

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, Any]:
        super().reset(seed=seed)
        if seed is not None or not self._unseen:
            self._unseen = self.np_random.permutation(len(self.labels)).tolist()
        self._shown = self._unseen.pop()
        return self.examples[self._shown].copy(), {}

    def step(self, action: int) -> tuple[np.ndarray, float, bool, bool, Any]:
        reward = float(action == self.labels[self._shown])
        return self.examples[self._shown].copy(), reward, True, False, {}


def digits(seed: int) -> LabelBandit:
    images, labels = import_extra("sklearn.datasets", "compare").load_digits(return_X_y=True)
    return LabelBandit(images / 16, labels)


def breast_cancer(seed: int) -> LabelBandit:
    datasets = import_extra("sklearn.datasets", "compare")
    return LabelBandit(*datasets.load_breast_cancer(return_X_y=True))


def fashion_mnist(folder: Path, seed: int) -> LabelBandit:
    """The test set, under a random projection that the seed draws."""
    try:
        images, labels = read_idx(folder, "t10k")
    except OSError as error:
        raise SymlaError(
            f"Cannot read Fashion-MNIST ({error}). Install Debian's dataset-fashion-mnist, or "
            "give the folder of its IDX files as --fashion_folder."
        ) from None
    pixels = images.reshape(len(images), -1) / np.float32(255)
    shape = (pixels.shape[1], PROJECTED_SIZE)
    projection = np.random.default_rng(seed).standard_normal(shape, np.float32) / shape[0] ** 0.5
    return LabelBandit(pixels @ projection, labels)


def fashion_needs(folder: Path) -> tuple[Need, ...]:
    files = (folder / f"t10k-{name}-ubyte.gz" for name in ("images-idx3", "labels-idx1"))
    return tuple(Data(path, "dataset-fashion-mnist", "fashion_folder") for path in files)


def read_idx(folder: Path, prefix: str, count: int = 10_000) -> tuple[np.ndarray, np.ndarray]:
    def read(name: str, header_bytes: int) -> np.ndarray:
        data = gzip.decompress((folder / f"{prefix}-{name}-ubyte.gz").read_bytes())
        return np.frombuffer(data, np.uint8, offset=header_bytes)

    return read("images-idx3", 16).reshape(-1, 28, 28)[:count], read("labels-idx1", 8)[:count]


def mlbench(folder: Path, name: str, seed: int) -> LabelBandit:
    """A table of R's mlbench package whose last column is the label, in its own units."""
    table = _read_table(folder, name)
    return _labelled(table, table.columns[-1])


def coded_table(folder: Path, name: str, label: str, seed: int) -> LabelBandit:
    """A table of mlbench. A categorical column is one-hot, and all zeros where it has a gap."""
    return _labelled(_read_table(folder, name), label)


def mlbench_needs(folder: Path, name: str) -> tuple[Need, ...]:
    return Package("rdata"), Data(folder / f"{name}.rda", "r-cran-mlbench", "mlbench_folder")


def _labelled(table: Any, label: str) -> LabelBandit:
    def encode(column: Any) -> np.ndarray:
        if column.dtype != "category":
            return column.to_numpy(np.float32)
        levels = len(column.cat.categories)
        is_flag = levels == 2 and not column.hasnans  # One input says it all.
        return column.cat.codes.to_numpy()[:, None] == np.arange(is_flag, levels)

    examples = np.column_stack([encode(table[name]) for name in table if name != label])
    return LabelBandit(examples, table[label].cat.codes.to_numpy())


@functools.cache
def _read_table(folder: Path, name: str) -> Any:
    require(mlbench_needs(folder, name))
    rdata = import_extra("rdata", "compare")
    return rdata.read_rda(folder / f"{name}.rda", default_encoding="ascii")[name]
