"""`symla compare` on six development tasks: python -m examples.held_out [--agents=general,PPO]"""

import sys

from symla.cli.main import run

DEFAULTS = [
    "--agents=general,Random,REINFORCE,PPO,DQN",
    "--tasks=cartpole,acrobot,frozen_lake,catch,digits,fashion_mnist",
    "--lifetimes=100",
    "--peer_share=0.1",
    "--results=runs/held_out",
]

if __name__ == "__main__":
    sys.argv[1:1] = ["compare", *DEFAULTS]  # Later flags win.
    run()
