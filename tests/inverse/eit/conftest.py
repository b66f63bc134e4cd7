import numpy as np
import pytest

from inverse.eit import Survey, simulate


@pytest.fixture(scope="session")
def ring():
    """Makes the plan of an adjacent-drive survey on the unit circle, with every value 1."""

    def make(angles=None, **options):
        angles = np.arange(16) * np.pi / 8 if angles is None else angles
        pairs = np.eye(len(angles)) - np.roll(np.eye(len(angles)), 1, axis=0)
        values = np.where(np.abs(pairs.T) @ np.abs(pairs) > 0, np.nan, 1.0)
        return Survey(np.column_stack([np.cos(angles), np.sin(angles)]), pairs, pairs, values, **options)

    return make


@pytest.fixture(scope="session")
def measure():
    """Fills a plan with simulated values, with relative noise of known size if asked."""

    def fill(plan, conductivity, cells, noise=0.0):
        values = simulate(plan, conductivity, cells=cells)
        values *= 1 + noise * np.random.default_rng(0).standard_normal(values.shape)
        options = {
            name: getattr(plan, name)
            for name in ("geometry", "electrode_width", "boundary", "remote", "surface", "positions")
        }
        errors = noise * np.abs(values) if noise else None
        return Survey(plan.electrodes, plan.currents, plan.measurements, values, errors, **options)

    return fill


@pytest.fixture(scope="session")
def line():
    """Makes the plan of a dipole-dipole profile with electrodes 1 apart in x, with every value 1."""

    def make(heights=0.0, count=16, **options):
        rows = [(a, a + 1, a + n + 1, a + n + 2) for n in range(1, 7) for a in range(1, count - 1 - n)]
        x = np.arange(float(count))
        places = np.column_stack([x, heights(x) if callable(heights) else heights + 0 * x])
        return Survey.from_quadrupoles(places, rows, np.ones(len(rows)), geometry="half-space", **options)

    return make
