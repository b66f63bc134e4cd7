"""Speed and scaling of `inverse.tikhonov`, and its choice of β."""

import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
from common import best_time, main, read, table
from ill_posed import PROBLEMS, with_noise
from skimage.restoration import denoise_tv_chambolle

from inverse import tikhonov
from inverse.operators import Blur, Radon


def noise(shape):
    return np.random.default_rng(0).standard_normal(shape)


def tv(folder):
    """Time to the energy that 100 of Chambolle's iterations reach, at 512² with σ = 25."""
    noisy = read(folder / "set12/08.png") + 25 * noise((512, 512))

    def row(beta, dtype):
        data = noisy.astype(dtype)

        def energy(u):
            u = u.astype(float)
            slopes = np.hypot(np.diff(u, axis=0, append=u[-1:]), np.diff(u, axis=1, append=u[:, -1:]))
            return np.sum((u - data) ** 2) / 2 + beta * slopes.sum()

        def chambolle():
            return denoise_tv_chambolle(data, beta, eps=0, max_num_iter=100)

        goal, energies = energy(chambolle()), []
        tikhonov(data, penalty="tv", beta=beta, max_iter=25, callback=lambda s: energies.append(energy(s.x)))
        steps = 1 + next(k for k, value in enumerate(energies) if value <= goal)
        ours = best_time(lambda: tikhonov(data, penalty="tv", beta=beta, max_iter=steps))
        whole = best_time(lambda: tikhonov(data, penalty="tv", beta=beta))
        theirs = best_time(chambolle, 3)
        return [beta, np.dtype(dtype).name, steps, 1e3 * ours, 1e3 * theirs, theirs / ours, 1e3 * whole]

    header = ["β", "data", "steps", "tikhonov (ms)", "Chambolle (ms)", "times as fast", "to `tol` (ms)"]
    table(header, (row(beta, dtype) for dtype in (np.float64, np.float32) for beta in (12, 20, 40)))


def multigrid(folder):
    """PCG steps to a residual of 1e-6 for one problem on the unit square, on finer and finer grids."""

    def row(n):
        y, x = np.ogrid[-1 : 1 : n * 1j, -1 : 1 : n * 1j]
        data = 10.0 * (x**2 + y**2 < 0.4) + 3 * np.sin(4 * x) * y + noise((n, n))
        options = {"spacing": (1 / n, 1 / n), "preconditioner": "multigrid", "inner": 200, "inner_tol": 1e-6}
        quadratic = tikhonov(data, penalty="ls", beta=1e-3, max_iter=1, **options)
        huber = tikhonov(data, beta=0.03, gamma=10, max_iter=4, **options)
        return [f"{n}²", quadratic.inner_iterations, huber.inner_iterations / huber.iterations]

    table(["grid", "least squares", "Huber, per outer step"], map(row, (64, 128, 256, 512, 1024)))


def signal(folder):
    def row(n, beta):
        data = np.repeat(np.random.default_rng(1).integers(0, 5, n // 500), 500) + 0.3 * noise(n)
        tracemalloc.start()
        result = tikhonov(data, beta=beta)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        seconds = best_time(lambda: tikhonov(data, beta=beta), 1)
        return [n, beta or "automatic", result.iterations, seconds, 1e6 * seconds / n, round(peak / n)]

    tikhonov(noise(99))
    header = ["samples", "β", "outer steps", "seconds", "µs a sample", "bytes a sample"]
    table(header, (row(n, beta) for beta in (2, None) for n in (10**5, 10**6)))


def preconditioners(folder):
    """What `preconditioner="auto"` rests on: milliseconds to convergence at 256²."""
    clean = read(folder / "set12/01.png").astype(float)
    noisy = clean + 20 * noise(clean.shape)
    blur = Blur(np.ones((7, 7)) / 49, (250, 250))
    cases = {
        "Huber denoising": (noisy, {"beta": 15}),
        "TV denoising, heavy": (noisy, {"beta": 150, "penalty": "tv"}),
        "least squares, β = 1": (noisy, {"beta": 1, "penalty": "ls"}),
        "least squares, β = 100": (noisy, {"beta": 100, "penalty": "ls"}),
        "a hole of 80²": (np.where(np.pad(np.ones((80, 80)), 88), np.nan, clean), {"beta": 1}),
        "deblurring": (blur @ clean + 2 * noise((250, 250)), {"beta": 0.1, "operator": blur, "tol": 1e-3}),
    }
    names = ("auto", "jacobi", "multigrid", "circulant")

    def milliseconds(data, options, name):
        return round(1e3 * best_time(lambda: tikhonov(data, preconditioner=name, **options), 2))

    table(
        ["problem", *names],
        ([key, *(milliseconds(*case, name) for name in names)] for key, case in cases.items()),
    )


def choice(solve):
    """The result with an automatic β, whether it warned, and the choice's time over that of one solve."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        result = solve()
    middle = time.process_time()
    solve(beta=result.beta)
    return result, bool(caught), (middle - start) / (time.process_time() - middle) - 1


def fredholm(penalty, draws, factors):
    """The error over that of the best β for the same draw, which is sought among `factors` of the chosen."""
    tikhonov(noise(9), operator=np.eye(9), penalty=penalty)

    def row(problem, level):
        (matrix, truth), runs = problem(100), []
        for seed in range(draws):
            data, sigma = with_noise(matrix @ truth, level, seed)
            solve = partial(tikhonov, data, operator=matrix, penalty=penalty, sigma=sigma)
            result, warned, solves = choice(solve)
            errors = [np.linalg.norm(solve(beta=factor * result.beta).x - truth) for factor in factors]
            error = np.linalg.norm(result.x - truth)
            runs.append([error / min(error, *errors), warned, solves])
        ratios, warned, solves = np.transpose(runs)
        unwarned = ratios[warned == 0].max(initial=0)
        return [
            problem.__name__,
            f"{level:.1%}",
            np.median(ratios),
            unwarned,
            int(warned.sum()),
            np.median(solves),
        ]

    header = [
        "Problem",
        "Noise",
        "Error over the best, median",
        "Most, unwarned",
        "Warnings",
        "Choice, in solves",
    ]
    table(header, (row(problem, level) for problem in PROBLEMS for level in (1e-3, 1e-2)))


def least_squares(folder):
    fredholm("ls", 20, np.geomspace(1e-3, 1e3, 20))


def huber(folder):
    fredholm("huber", 2, (0.01, 0.1, 10))


def projections(folder):
    operator = Radon((256, 256), np.arange(40) * 4.5, circle=False)
    data = operator @ read(folder / "set12/01.png") + 50 * noise(operator.output_shape)

    def row(sigma):
        result, _, solves = choice(partial(tikhonov, data, operator=operator, sigma=sigma, tol=3e-3))
        return [sigma, result.beta, solves]

    table(["`sigma`", "β", "Choice, in solves at `tol=3e-3`"], map(row, (50, None)))


if __name__ == "__main__":
    main(__doc__, tv, multigrid, signal, preconditioners, least_squares, huber, projections)
