"""Train the weights of learned diffusion: python -m training DATA [grey] [colour] [volume]."""

import argparse
from pathlib import Path

from .recipes import RECIPES
from .run import train

ROOT = Path(__file__).parents[1]


def main() -> None:
    parser = argparse.ArgumentParser("python -m training", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of training pictures (see docs/learned.md)")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(RECIPES)}; all by default")
    parser.add_argument("--output", type=Path, default=ROOT / "denoise/methods/learned/weights")
    parser.add_argument(
        "--checkpoints", type=Path, default=ROOT / "build/checkpoints", help="resumed if there"
    )
    parser.add_argument("--steps", type=int, help="instead of the recipe's")
    parser.add_argument("--pool", type=int, default=600, help="made-up scenes of each family")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if unknown := set(args.names) - set(RECIPES):
        parser.error(f"there is no recipe for {', '.join(unknown)}")
    if not any(args.data.glob("*.png")):
        parser.error(f"{args.data}: holds no training pictures")
    for folder in args.output, args.checkpoints:
        folder.mkdir(parents=True, exist_ok=True)
    for name in args.names or RECIPES:
        recipe = RECIPES[name]._replace(steps=args.steps or RECIPES[name].steps)
        train(
            recipe,
            args.data,
            args.checkpoints / f"{name}.pt",
            args.output / f"{name}.npz",
            args.pool,
            args.seed,
        )


if __name__ == "__main__":
    main()
