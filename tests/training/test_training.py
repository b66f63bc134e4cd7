"""A few steps of each recipe, on made-up stand-ins for the training pictures."""

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.fft import dctn
from scipy.ndimage import gaussian_filter
from skimage import data

torch = pytest.importorskip("torch", reason="needs the train extra: make with-training")

from denoise.methods.learned import model  # noqa: E402
from denoise.methods.learned.reference import Steps  # noqa: E402
from denoise.noise.features import Features  # noqa: E402
from denoise.noise.network import Network  # noqa: E402
from training import run, spectra  # noqa: E402
from training.backend import TORCH  # noqa: E402
from training.denoiser import DenoiserTraining  # noqa: E402
from training.estimate import EstimateRecipe, EstimateTraining  # noqa: E402
from training.network import TrainedDiffusion  # noqa: E402
from training.recipes import RECIPES  # noqa: E402


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("training"), np.random.default_rng(0)
    Image.fromarray(data.astronaut()).save(folder / "astronaut.png")
    for name, shape in ("BBBC022_A02_s9.tif", (3, 330, 330)), ("inia19-t1-brain.tif", (64, 64, 64)):
        tifffile.imwrite(folder / name, gaussian_filter(rng.random(shape, "f4"), 2), photometric="minisblack")
    return folder


@pytest.fixture(scope="module", params=RECIPES)
def trained(request, folder):
    """The recipe, its network after some steps, and a batch."""
    recipe = RECIPES[request.param]._replace(steps=30, batch=6)
    training = DenoiserTraining(recipe, folder, pool=10, seed=0)
    run.train(training, folder / f"{request.param}.pt", folder / f"{request.param}.npz")
    return recipe, training.network, training.examples.batch(99)


def test_training_lowers_the_error(trained):
    recipe, network, batch = trained
    untrained = TrainedDiffusion(recipe.design, recipe.side)
    assert network.back_propagate(batch) < untrained.back_propagate(batch) - 0.05


def test_the_exported_weights_do_what_the_network_does(trained, folder, monkeypatch):
    recipe, network, batch = trained
    monkeypatch.setattr(model, "WEIGHTS", folder)
    steps, (*_, log_elongation, is_uneven) = (
        Steps(u := batch.noisy[0].astype(float), batch.level[0]),
        batch.features[0],
    )
    for stage in model.stages_for(
        batch.spectra[0], recipe.design.axes, np.exp(log_elongation), not is_uneven
    ):
        steps.step(stage)
    np.testing.assert_allclose(u, network.denoised(batch)[0], atol=2e-3)


@pytest.mark.parametrize("kind", ["banks", "encode", "taps", "decode", "gate", "adapt"])
def test_the_written_gradients_match_differences(trained, kind):
    _, network, batch = trained
    network.zero_grad()
    network.back_propagate(batch)
    chosen = [
        (p, p.detach().clone(), p.grad.clone()) for name, p in network.named_parameters() if kind in name
    ]
    slope = float(sum(gradient.square().sum() for *_, gradient in chosen)) ** 0.5

    def loss_at(distance):
        with torch.no_grad():
            for parameter, start, gradient in chosen:
                parameter.copy_(start + distance / slope * gradient)
        return network.back_propagate(batch)

    ahead, behind, _ = map(loss_at, (5e-3, -5e-3, 0))
    assert (ahead - behind) / 1e-2 == pytest.approx(slope, rel=0.05)


def test_a_resumed_run_ends_as_one_that_was_not(folder, tmp_path, monkeypatch):
    def train(name):
        training = DenoiserTraining(RECIPES["grey"]._replace(steps=6), folder, 10, 0)
        run.train(training, tmp_path / f"{name}.pt", tmp_path / name)
        return torch.load(tmp_path / f"{name}.pt")["parameters"]

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(run, "_SAVE_EVERY", 3)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(run, "export", interrupt)
        train("cut.npz")
    whole, resumed = train("whole.npz"), train("cut.npz")
    assert all(torch.equal(whole[name], resumed[name]) for name in whole)


def test_the_estimate_learns_and_runs_alike_in_numpy(folder):
    training = EstimateTraining(
        EstimateRecipe(examples=120, lookalikes=30, batch=8, steps=60), folder, pool=8, seed=0
    )
    before = np.mean([training.back_propagate(step) for step in range(100, 105)])
    run.train(training, folder / "estimate.pt", folder / "estimate.npz")
    assert np.mean([training.back_propagate(step) for step in range(100, 105)]) < before - 0.2
    for step in range(5):
        features, _ = training.batch(step)
        found = Network(np.load(folder / "estimate.npz"))(Features(*(array[0] for array in features)))
        for actual, expected in zip(found, training.network(features)):
            np.testing.assert_allclose(actual, expected[0].detach(), atol=2e-3)


@pytest.mark.parametrize("inputs", [37, 48])
def test_the_fast_product_is_pytorchs(inputs):
    rows, matrix = (
        torch.randn(3, 104, inputs, requires_grad=inputs == 48),
        torch.randn(inputs, 32, requires_grad=True),
    )
    varied, upstream = [x for x in (rows, matrix) if x.requires_grad], torch.randn(3, 104, 32)
    results = [product(rows, matrix) for product in (TORCH.matmul, torch.matmul)]
    ours, theirs = ([result, *torch.autograd.grad(result, varied, upstream)] for result in results)
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_filtered_noise_has_the_patch_power_that_the_network_is_told(seed):
    rng = np.random.default_rng(seed)
    power = spectra.random_spectrum(rng, (512, 512))
    blocks = spectra.filtered(rng.standard_normal(power.shape), power).reshape(64, 8, 64, 8)
    measured = np.square(dctn(blocks, axes=(1, 3), norm="ortho")).mean(axis=(0, 2))
    np.testing.assert_allclose(measured.ravel(), spectra.patch_power(power, 8), rtol=0.12)
