"""Images, as grey levels."""

from __future__ import annotations

import warnings

import numpy as np

from ....extras import optional_module
from ..request import Found, Refusal, Request


def read_image(request: Request) -> Found:
    image_module = optional_module("PIL.Image", "pillow", "files")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", image_module.DecompressionBombWarning)  # checked below
        image = image_module.open(request.path)
    with image:
        request.check_size(image.size[::-1], 4 * image.width * image.height)
        frames = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        if frames == 1:
            request.refuse_key()
        elif request.key is None or not request.key.isdecimal() or int(request.key) >= frames:
            raise Refusal(f"it holds {frames} frames; pass one as key, '0' to '{frames - 1}'.")
        else:
            image.seek(int(request.key))
        upright = optional_module("PIL.ImageOps", "pillow", "files").exif_transpose(image)
        deep = upright.mode in ("I", "F") or upright.mode.startswith("I;")
        if "transparency" in upright.info and not deep:
            upright = upright.convert("RGBA")
        return Found(np.array(upright if deep else upright.convert("L"), dtype=np.float32))
