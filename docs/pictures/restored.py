"""Makes the pictures of restore.md beside this file, by running its examples as written."""

import re
from pathlib import Path

import numpy as np
from PIL import Image
from skimage import transform

HERE = Path(__file__).resolve().parent
PLAIN = {
    "super-resolution": lambda names: names["measured"].repeat(3, 0).repeat(3, 1),
    "tomography": lambda names: transform.iradon(names["measured"], names["angles"]),
}


def save(name, names):
    truth, result = names["truth"], names["result"]
    plain = PLAIN[name](names) if name in PLAIN else names["operator"].T @ names["measured"]
    white = 255 if truth.dtype == np.uint8 else 0.5  # The phantom's soft tissue is dim.
    panels = [(np.abs(a) if np.iscomplexobj(a) else a) / white for a in (truth, plain, result)]
    gap = np.ones_like(panels[0][:, :3])
    row = np.hstack([panels[0], gap, panels[1], gap, panels[2]]).repeat(2, 0).repeat(2, 1)
    picture = Image.fromarray((255 * row.clip(0, 1)).round().astype(np.uint8))
    picture.save(HERE / f"restore_{name}.jpg", quality=85, optimize=True)


if __name__ == "__main__":
    names = {}
    for section in (HERE.parent / "restore.md").read_text("utf-8").split("\n## "):
        for block in re.findall(r"```python\n(.*?)```", section, re.DOTALL):
            exec(block, names)
        for name in re.findall(r"pictures/restore_(.+)\.jpg", section):
            save(name, names)
