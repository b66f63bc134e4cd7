"""Train the shipped weights: python -m training DATA [estimate] [grey] [colour] [volume].

The denoising networks learn from what the installed noise estimate says, so that is trained first.
"""

import argparse
from pathlib import Path

from threadpoolctl import threadpool_limits

from denoise.methods.learned.model import WEIGHTS
from denoise.noise import trained

from .denoiser import DenoiserTraining
from .estimate import EstimateRecipe, EstimateTraining
from .recipes import RECIPES
from .run import Training, train

NAMES = "estimate", *RECIPES


@threadpool_limits.wrap(limits=1)  # Idle threads of BLAS would spin on another core while examples are made.
def main() -> None:
    parser = argparse.ArgumentParser("python -m training", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of training pictures (see docs/learned.md)")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; all by default")
    parser.add_argument("--output", type=Path, help="a folder for the weights, instead of the package's own")
    parser.add_argument(
        "--checkpoints",
        type=Path,
        default=Path(__file__).parents[1] / "build/checkpoints",
        help="resumed if there",
    )
    parser.add_argument("--steps", type=int, help="instead of the recipe's")
    parser.add_argument("--pool", type=int, default=600, help="made-up scenes of each family")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if unknown := set(args.names) - set(NAMES):
        parser.error(f"there is no recipe for {', '.join(unknown)}")
    if not any(args.data.glob("*.png")):
        parser.error(f"{args.data}: holds no training pictures")
    for folder in filter(None, (args.output, args.checkpoints)):
        folder.mkdir(parents=True, exist_ok=True)
    changes, sources = {"steps": args.steps} if args.steps else {}, (args.data, args.pool, args.seed)
    for name in args.names or NAMES:
        training: Training
        if name == "estimate":
            training, output = EstimateTraining(EstimateRecipe(**changes), *sources), trained.WEIGHTS
        else:
            training, output = (
                DenoiserTraining(RECIPES[name]._replace(**changes), *sources),
                WEIGHTS / f"{name}.npz",
            )
        train(training, args.checkpoints / f"{name}.pt", args.output / output.name if args.output else output)
        del training  # The estimate's examples take several gigabytes.


if __name__ == "__main__":
    main()
