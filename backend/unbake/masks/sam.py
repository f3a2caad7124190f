"""Meta's Segment Anything 2.1, which outlines what a point and a box stand for."""

import importlib.util
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from ..device import torch_device
from ..formats.errors import UnbakeError

MODEL = "facebook/sam2.1-hiera-tiny"  # Apache-2.0
FILES = ["config.json", "model.safetensors"]
SIDE = 1024  # pixels, to which it stretches a picture
MEAN = (0.485, 0.456, 0.406)  # of the sRGB values that it was trained on
DEVIATION = (0.229, 0.224, 0.225)


def find_model(download: bool, folder: Path | None = None) -> Path:
    """In Hugging Face's cache, unless a folder is given. The network is used only with `download`."""
    if importlib.util.find_spec("transformers") is None:
        raise UnbakeError(
            "Masking needs the package transformers, which this Python environment lacks. Install Backend brings it, "
            "and so does the extra `masks`."
        )
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    if folder:
        if lacking := [name for name in FILES if not (folder / name).is_file()]:
            raise UnbakeError(f"{folder} lacks {lacking[0]}. Put {' and '.join(FILES)} of {MODEL} there.")
        return folder
    cached = [try_to_load_from_cache(MODEL, name) for name in FILES]
    if all(isinstance(file, str) for file in cached):
        return Path(str(cached[0])).parent
    if not download:
        raise UnbakeError(
            f"Masking needs the model {MODEL}, 150 MB from Hugging Face, which is not here yet. Allow that with "
            "--download, or with Download Model in Blender."
        )
    try:
        return [Path(hf_hub_download(MODEL, name)) for name in FILES][-1].parent
    except Exception as error:  # its HTTP library's errors have no common base with its own
        reason = (str(error).splitlines() or [type(error).__name__])[0]
        raise UnbakeError(
            f"Cannot download {MODEL} ({reason}). Check the connection, and try again."
        ) from error


class Segmenter:
    def __init__(self, folder: Path) -> None:
        import transformers

        transformers.logging.set_verbosity_error()
        transformers.logging.disable_progress_bar()
        try:
            self.model: Any = transformers.Sam2Model.from_pretrained(
                folder, local_files_only=True, use_safetensors=True
            )
        except Exception as error:  # likewise
            raise UnbakeError(
                f"The model in {folder} is damaged. Delete it, and download it again."
            ) from error
        self.model.eval().to(torch_device())

    @torch.no_grad()
    def outlines(
        self, image: np.ndarray, point: np.ndarray, box: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Three guesses as (3, height, width) logits, and its confidence in each.

        `image` is sRGB from 0 to 1. The (2,) point and the (2, 2) box are in its pixels.
        """
        height, width = image.shape[:2]
        planes = torch.from_numpy(image).float().permute(2, 0, 1)[None].to(torch_device())
        planes = functional.interpolate(planes, (SIDE, SIDE), mode="bilinear", antialias=True)
        planes = (planes - planes.new_tensor(MEAN)[:, None, None]) / planes.new_tensor(DEVIATION)[
            :, None, None
        ]
        scale = SIDE / np.array([width, height])
        found = self.model(
            pixel_values=planes,
            input_points=planes.new_tensor(point * scale).view(1, 1, 1, 2),
            input_labels=torch.ones(1, 1, 1, dtype=torch.long, device=planes.device),
            input_boxes=None if box is None else planes.new_tensor(box * scale).view(1, 1, 4),
            multimask_output=True,
        )
        logits = functional.interpolate(found.pred_masks[0], (height, width), mode="bilinear")[0]
        return logits.cpu().numpy(), found.iou_scores.flatten().cpu().numpy()
