"""PPO and DQN from Stable-Baselines3, and SAC from its JAX version, SBX."""

from typing import Any

from gymnasium.spaces import Discrete

from symla.compare._overtime import lifetime_of
from symla.compare.peers.units import CLIP, Inputs, Normalised
from symla.compare.tasks import Env
from symla.core.errors import import_extra


def ppo(
    env: Env, seed: int, steps: int, net_arch: list[int], log_std_init: float, **settings: Any
) -> None:
    adam = {"eps": 1e-5, "fused": True}  # The library's own epsilon.
    policy = {"net_arch": net_arch, "log_std_init": log_std_init, "optimizer_kwargs": adam}
    batch_size = min(64, settings["n_steps"])
    _learn("stable_baselines3", "PPO", env, seed, steps, policy, batch_size=batch_size, **settings)


def dqn(env: Env, seed: int, steps: int, net_arch: list[int], **settings: Any) -> None:
    policy = {"net_arch": net_arch, "optimizer_kwargs": {"fused": True}}
    settings["exploration_fraction"] *= lifetime_of(env, steps) / steps
    _learn("stable_baselines3", "DQN", env, seed, steps, policy, buffer_size=steps, **settings)


def sac(env: Env, seed: int, steps: int, droq: bool, **settings: Any) -> None:
    """`droq` gives the critics dropout and layer norm, and trains the actor once a step."""
    policy: dict[str, Any] = {"net_arch": [64, 64]}
    if droq:
        policy |= {"dropout_rate": 0.01, "layer_norm": True}
        settings["policy_delay"] = settings["gradient_steps"]
    _learn("sbx", "SAC", env, seed, steps, policy, buffer_size=steps, batch_size=64, **settings)


def _learn(
    package: str,
    name: str,
    env: Env,
    seed: int,
    steps: int,
    policy: dict[str, Any],
    inputs: Inputs,
    **settings: Any,
) -> None:
    algorithm = getattr(import_extra(package, "compare"), name)
    common = import_extra("stable_baselines3", "compare").common
    import_extra("torch", "compare").set_num_threads(1)  # Each core has a life of its own.
    task: Any = Normalised(env, "peak" if inputs == "peak" else "raw")
    normalise, is_discrete = common.vec_env.VecNormalize, isinstance(env.action_space, Discrete)
    if is_discrete:
        from symla.compare.peers import _masking  # It imports the library.

        task, normalise = _masking.WithMask(task), _masking.NormaliseAllButMask
        policy = policy | _masking.policy_options(task)
    # The library's own normalising also applies today's statistics to what is replayed.
    vector = normalise(
        common.vec_env.DummyVecEnv([lambda: task]),
        norm_obs=inputs == "standard",
        clip_obs=CLIP,
        gamma=settings["gamma"],
    )
    model = algorithm(
        "MlpPolicy", vector, policy_kwargs=policy, seed=seed, device="cpu", **settings
    )
    if is_discrete:
        _masking.obey_masks(model.policy)
    model.set_logger(common.logger.Logger(None, []))  # The default makes a folder for each life.
    model.learn(steps)
