"""The commands that take a learner out of Python."""

from pathlib import Path

from symla.cli import flags
from symla.config.loading import all_but, load_config
from symla.live.learner import Learner, load_or_rule, short_name
from symla.runtime import storage
from symla.training.experiment import Experiment


def export() -> int:
    """write --learner into --workdir as an ONNX model of one step, or for JavaScript"""
    from symla.export import onnx_step, playground, portable

    learner, name = _open_learner()
    if flags.JAVASCRIPT.value:
        data = _write(f"{name}.json", portable.as_json(learner, name).encode())
        module = _write("agent.js", playground.read("agent.js").encode())
        print(f"The learner is {data}, and {module} runs it.")
    else:
        print(f"The model is {_write(f'{name}.onnx', onnx_step.to_onnx(learner))}.")
    return 0


def playground() -> int:
    """write into --workdir one HTML page in which --learner learns live"""
    from symla.export.playground import page

    print(f"Open {_write('playground.html', page(*_open_learner()).encode())} in a browser.")
    return 0


def _open_learner() -> tuple[Learner, str]:
    unread = all_but(Experiment)  # Only its imports of plugins count.
    load_config(flags.GIN_FILE.value, flags.GIN_BINDINGS.value, flags.search_paths(), (), unread)
    source = flags.LEARNER.value or "blackbox"
    return load_or_rule(source), short_name(source)


def _write(name: str, content: bytes) -> Path:
    path = Path(flags.WORKDIR.value or ".").expanduser() / name
    with storage.writing(path):
        if path.is_file() and path.read_bytes() != content:
            storage.supersede(path)
    storage.write_atomically(path, content)
    return path
