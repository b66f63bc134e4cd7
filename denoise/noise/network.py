"""The trained estimate: a network over a set of patches, from their features to the noise.

Patches exchange what they see through weighted means: over all of them, over those of like brightness, and
over neighbours. Each then gives the level of its noise and how sure it is of that. A weighted least-squares
fit splits those levels into a curve by brightness and a map by place.

The same code runs in NumPy for one image, and in PyTorch for a batch in training.
"""

import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from inverse._shared.patches import blocked_matmul

from .features import Features, band_of_coefficient
from .patches import MAX_PLANES

HEADS = 4  # A mean gives each quarter of the hidden channels weights of its own.
BLOCKS = 3
TONE_KNOTS = 14
PLACE_GRIDS = {2: (6, 6), 3: (4, 4, 4)}  # the map's nodes, by the number of axes
_TONE_GROUPS = 8
_PLACE_GROUPS = {2: (4, 4), 3: (3, 3, 3)}
_GROUP_KINDS = {"all": slice(1), "tones": slice(1, 1 + _TONE_GROUPS), "places": slice(1 + _TONE_GROUPS, None)}
LAYERS = [
    *(f"{name}_{part}" for name in ("patch", "whole", "component") for part in ("in", "out", "direct")),
    *(f"block{n}_{part}" for n in range(BLOCKS) for part in ("trust", *_GROUP_KINDS, "own", "out")),
    "summary_trust",
    "own",
]
_EXPONENT_LIMIT = 8  # bounds the logarithm of any weight
_LOG_POWER_LIMIT = 20
_MAX_VECTOR_PRODUCT = 8192  # multiplications; older versions of OpenBLAS share a larger one among threads
_TYPICAL_STIFFNESS = 1e-3  # of the curve and the map, for weights with a sum of 1
_FLAT_STIFFNESS = 1e3  # makes either of them constant


class Backend(NamedTuple):
    """The array library that runs the network."""

    module: Any
    asarray: Callable[[np.ndarray], Any]
    matmul: Callable[[Any, Any], Any]
    relu: Callable[[Any], Any]
    solve: Callable[[Any, Any], Any]


def _small_products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return `a` @ `b` in pieces that BLAS keeps on one thread, as it gives other bits on several."""
    if a.size * b.shape[1] <= _MAX_VECTOR_PRODUCT:
        return a @ b
    width = max(_MAX_VECTOR_PRODUCT // len(b), 1)
    if len(a) == 1:
        return np.concatenate([a @ b[:, start : start + width] for start in range(0, b.shape[1], width)], 1)
    if b.shape[1] == 1:
        return np.concatenate([a[start : start + width] @ b for start in range(0, len(a), width)])
    return blocked_matmul(a, b)


NUMPY = Backend(
    np,
    np.asarray,
    _small_products,
    lambda x: x.clip(0, np.inf),  # four times as fast as np.maximum
    lambda a, b: np.linalg.solve(a.astype(float), b).astype("f4"),
)


class Output(NamedTuple):
    """What the network finds. The log power of a patch's cosine coefficient is `level` + `spectra`."""

    spectra: Any  # (component, coefficient), with a mean of 0
    level: Any  # (patch,): the sum of the next two at each patch
    by_tone: Any  # (TONE_KNOTS,)
    by_place: Any  # at the nodes of the grid, flattened
    measured: Any  # (component, coefficient): like `spectra`, but with the detail of the flattest patches
    # The log odds that there is any noise, and that it varies with the brightness and with the place.
    odds: Any
    white_odds: Any  # (component,)
    # The log of the error after denoising over that before. It is this large or larger in one case of ten.
    risk: Any


def hat_weights(places: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    """Return the weights that interpolate a flattened `grid` linearly at (..., axis) `places` from 0 to 1."""
    *batch, count, _ = places.shape
    weights = np.ones((*batch, 1, count), np.float32)  # NumPy is far quicker with the long axis last.
    for axis, nodes in enumerate(grid):
        distances = places[..., None, :, axis] * (nodes - 1) - np.arange(nodes, dtype=np.float32)[:, None]
        hats = (1 - np.abs(distances)).clip(0, 1)
        weights = (weights[..., None, :] * hats[..., None, :, :]).reshape(*batch, -1, count)
    return weights.swapaxes(-1, -2)


@cache
def _penalties(grid: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the fit's penalties on the slope and curvature of the curve and the map, and a fixed one.

    The fixed one keeps the map's mean at 0, and the system regular.
    """

    def roughness(shape: tuple[int, ...], order: int) -> np.ndarray:
        nodes = np.eye(math.prod(shape)).reshape(*shape, -1)
        rows = np.concatenate(
            [np.diff(nodes, order, a).reshape(-1, nodes.shape[-1]) for a in range(len(shape))]
        )
        return rows.T @ rows / len(rows) * 10

    nodes = math.prod(grid)
    on_tones = [np.pad(roughness((TONE_KNOTS,), order), (0, nodes)) for order in (1, 2)]
    on_places = [np.pad(roughness(grid, order), (TONE_KNOTS, 0)) for order in (1, 2)]
    fixed = np.pad(np.full((nodes, nodes), nodes**-2.0) + 1e-5 * np.eye(nodes), (TONE_KNOTS, 0))
    return np.array(on_tones + on_places, np.float32).reshape(4, -1), fixed.astype(np.float32)


class Network:
    """The network with these `weights`: a matrix and a bias for each of `LAYERS`."""

    def __init__(self, weights: Mapping[str, Any], backend: Backend = NUMPY) -> None:
        self._weights, self._backend = weights, backend
        self._xp, self._matmul = backend.module, backend.matmul

    def _linear(self, name: str, x: Any) -> Any:
        # The first layers have rows for four components, of which an image may have fewer.
        return self._matmul(x, self._weights[name][: x.shape[-1]]) + self._weights[f"{name}_bias"]

    def _two_layers(self, name: str, x: Any) -> Any:
        inner = self._backend.relu(self._linear(f"{name}_in", x))
        return self._linear(f"{name}_out", inner) + self._linear(f"{name}_direct", x)

    def _bounded_exp(self, x: Any) -> Any:
        return self._xp.exp(_EXPONENT_LIMIT * self._xp.tanh(x / _EXPONENT_LIMIT))

    def _patch_weights(self, logarithms: Any) -> Any:
        """Return (patch, kind) weights that add up to 1 over the patches."""
        weights = self._bounded_exp(logarithms)
        return weights / weights.sum(axis=-2, keepdims=True)

    def _group_means(self, name: str, hidden: Any, groups: Any) -> Any:
        """Return each group's weighted mean of `hidden`, followed by the logarithms of its total weights."""
        weights = self._patch_weights(self._linear(f"{name}_trust", hidden))
        weighted = (hidden.reshape(*weights.shape, -1) * weights[..., None]).reshape(hidden.shape)
        mass = self._matmul(groups.swapaxes(-1, -2), weights) + 1e-3
        sums = self._matmul(groups.swapaxes(-1, -2), weighted)
        means = (sums.reshape(*mass.shape, -1) / mass[..., None]).reshape(sums.shape)
        return self._xp.concatenate([means, self._xp.log(mass) / 3], axis=-1)

    def _exchange(self, name: str, hidden: Any, groups: Any) -> Any:
        means = self._group_means(name, hidden, groups)
        messages = [
            self._linear(f"{name}_{kind}", means[..., rows, :]) for kind, rows in _GROUP_KINDS.items()
        ]
        heard = self._matmul(groups, self._xp.concatenate(messages, axis=-2))
        return hidden + self._linear(
            f"{name}_out", self._backend.relu(self._linear(f"{name}_own", hidden) + heard)
        )

    def _fit(self, features: Features, levels: Any, weights: Any, stiffness: Any) -> tuple[Any, Any]:
        """Fit the curve and the map to the (patch, 1) `levels`. Return their nodes, and the fitted levels."""
        asarray, grid = self._backend.asarray, PLACE_GRIDS[features.places.shape[-1]]
        hats = hat_weights(features.tone[..., None], (TONE_KNOTS,)), hat_weights(features.places, grid)
        design, (penalties, fixed) = asarray(np.concatenate(hats, -1)), map(asarray, _penalties(grid))
        weighted = (design * weights).swapaxes(-1, -2)
        normal = self._matmul(weighted, design)
        normal = normal + self._matmul(stiffness, penalties).reshape(normal.shape) + fixed
        # Fitting the levels' departure from their mean keeps that mean exact, however stiff the fit is.
        mean = (levels * weights).sum(axis=-2, keepdims=True)
        nodes = self._backend.solve(normal, self._matmul(weighted, levels - mean))
        nodes = self._xp.concatenate([nodes[..., :TONE_KNOTS, :] + mean, nodes[..., TONE_KNOTS:, :]], axis=-2)
        return nodes[..., 0], self._matmul(design, nodes)

    def __call__(self, features: Features, *, decide: bool = False) -> Output:
        """If `decide`, the curve or the map is made flat where the odds are against its varying."""
        xp, asarray, level = self._xp, self._backend.asarray, self._backend.asarray(features.level)[..., None]
        *batch, count, components, _ = features.spectra.shape
        groups = asarray(
            np.concatenate(
                [
                    np.ones_like(features.tone[..., None]),
                    hat_weights(features.tone[..., None], (_TONE_GROUPS,)),
                    hat_weights(features.places, _PLACE_GROUPS[features.places.shape[-1]]),
                ],
                -1,
            )
        )
        spectra = features.spectra.reshape(*batch, count, -1)
        hidden = self._two_layers("patch", asarray(np.concatenate([features.common, spectra], -1)))
        for block in range(BLOCKS):
            hidden = self._exchange(f"block{block}", hidden, groups)
        summary = self._group_means("summary", hidden, groups[..., :1])
        whole, own = self._two_layers("whole", summary), self._linear("own", hidden)
        odds, risk = whole[..., 0, :3], whole[..., 0, 3]

        stiffness = _TYPICAL_STIFFNESS * self._bounded_exp(whole[..., 4:])
        if decide:
            stiffness[0, ::2] = np.where(odds[1:] > 0, stiffness[0, ::2], _FLAT_STIFFNESS)
        weights = self._patch_weights(own[..., 1:])
        nodes, fitted = self._fit(features, level + own[..., :1], weights[..., :1], stiffness)

        # Each component's spectrum starts from the mean in the patches that it trusts most.
        relative = 2 * asarray(features.spectra) + (level - fitted)[..., None]
        measured = (relative * weights[..., 1 : 1 + components, None]).sum(axis=-3)
        which = asarray(np.tile(np.eye(components, MAX_PLANES, dtype=np.float32), (*batch, 1, 1)))
        context = xp.broadcast_to(summary, (*batch, components, summary.shape[-1]))
        found = self._two_layers("component", xp.concatenate([measured / 2, which, context], axis=-1))
        measured = measured[..., band_of_coefficient().clip(0)]
        log_spectra = (measured + found[..., 1:]).clip(-_LOG_POWER_LIMIT, _LOG_POWER_LIMIT)
        return Output(
            log_spectra - log_spectra.mean(axis=(-2, -1), keepdims=True),
            fitted[..., 0],
            nodes[..., :TONE_KNOTS],
            nodes[..., TONE_KNOTS:],
            measured,
            odds,
            found[..., 0],
            risk,
        )
