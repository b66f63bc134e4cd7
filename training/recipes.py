"""The three networks, and how each is trained.

Each goes from fine to coarse and back to fine, in many narrow stages. At equal cost that scores 0.03 dB above
going from coarse to fine. Staggered patches, a pull towards the input and a further coarse stage each add
only 0.01 dB. SOAP gains 0.07 dB over Adam. In short runs, separate filters for the synthesis and a trained
offset of the diffusivity together gain 0.02 dB, and cost no time.
"""

from typing import NamedTuple

from .network import Design


class Recipe(NamedTuple):
    """A network's design, and the settings for training it."""

    design: Design
    side: int  # A training patch's side. Just under a multiple of the strides wastes least on its border.
    batch: int
    steps: int
    rate: float  # the peak learning rate
    # The share of the patches that is cut from shots: while their true noise is told, and afterwards.
    shot_shares: tuple[float, float]
    shots_a_step: float  # how many new shots are made for each step
    true_share: float = 0.7  # the share of the steps for which the true noise is told


# The stages go down through the scales and up again. Those at full size alternate between two staggered
# lattices.
_GREY = (
    (1, 2, 64, 0),
    (2, 0, 48, 0),
    (4, 0, 48, 0),
    (2, 0, 48, 0),
    (1, 0, 48, 0),
    (1, 2, 48, 0),
    (1, 0, 48, 0),
    (1, 2, 48, 0),
    (1, 0, 48, 0),
)
_COLOUR = (
    (1, 2, 64, 32),
    (2, 0, 48, 48),
    (4, 0, 32, 32),
    (2, 0, 48, 32),
    (1, 0, 48, 32),
    (1, 2, 48, 16),
    (1, 0, 48, 16),
    (1, 2, 48, 0),
)
# Volumes have no quarter-size stage, as its reach would double the work on their chunks. Only half of the
# hidden state is carried, as all of it would be twice the size of the volume.
_VOLUME = ((1, 1, 64, 0), (2, 0, 64, 0), (2, 0, 64, 0), (1, 0, 48, 0), (1, 1, 48, 0), (1, 0, 48, 0))

# Twice as many steps gain nothing on white noise, and make the grey network amplify rounding errors.
RECIPES = {
    "grey": Recipe(Design(2, 1, 64, 48, _GREY), 94, 12, 64_000, 6e-3, (0.06, 0.22), shots_a_step=0.25),
    "colour": Recipe(Design(2, 3, 64, 64, _COLOUR), 62, 12, 44_000, 5e-3, (0.22, 0.42), shots_a_step=0.2),
    "volume": Recipe(Design(3, 1, 32, 16, _VOLUME), 23, 4, 18_000, 5e-3, (0.0, 0.3), shots_a_step=0.15),
}
