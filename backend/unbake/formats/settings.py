"""Job settings. One definition feeds the command line, the job protocol and Blender's panels."""

import dataclasses
import math
import typing
from dataclasses import dataclass
from typing import Any, Literal

from .errors import UnbakeError

Device = Literal["auto", "cpu", "cuda", "metal"]
Method = Literal["ours", "paper", "naive", "fixed-alpha", "hadadan", "hadadan-star", "prb", "mirres"]
Switch = Literal["auto", "on", "off"]
CHANGING_LIGHT = (
    "On a turntable it stays with the camera, a flash sits at the camera, and several go by folder or time"
)
SMALLEST_TEXTURE = 16  # texels a side
LARGEST_TEXTURE = 16_384  # texels a side, which is the most that graphics cards take


def setting(default: Any, text: str, low: float = -math.inf, high: float = math.inf) -> Any:
    return dataclasses.field(default=default, metadata={"help": text, "range": (low, high)})


def texture_size_setting() -> Any:
    return setting(0, "The side of the largest texture, in texels; 0 follows the photos", 0, LARGEST_TEXTURE)


def check_texture_size(size: int) -> None:
    if size and not SMALLEST_TEXTURE <= size <= LARGEST_TEXTURE:
        raise UnbakeError(
            f"texture_size is {size}. Use a value from {SMALLEST_TEXTURE} to {LARGEST_TEXTURE}, or 0 to follow the "
            "photos. UDIM tiles hold more."
        )


def choices(field: dataclasses.Field[Any]) -> tuple[str, ...]:
    return typing.get_args(field.type) if typing.get_origin(field.type) is Literal else ()


@dataclass(frozen=True)
class Settings:
    seed: int = setting(0, "Seed of the random numbers", 0, 2**31 - 1)
    device: Device = setting("auto", "Where to compute; auto takes a GPU when one works")

    def __post_init__(self) -> None:
        check_texture_size(getattr(self, "texture_size", 0))
        for field in dataclasses.fields(self):
            value, (low, high) = getattr(self, field.name), field.metadata["range"]
            if choices(field) and value not in choices(field):
                raise UnbakeError(f"{field.name} is {value!r}. Use one of {', '.join(choices(field))}.")
            if field.type in (int, float) and not low <= value <= high:
                raise UnbakeError(f"{field.name} is {value}. Use a value from {low:g} to {high:g}.")


@dataclass(frozen=True)
class RenderSettings(Settings):
    samples: int = setting(64, "Paths for each pixel", 1, 1 << 20)
    denoise: bool = setting(False, "Denoise with Open Image Denoise")


@dataclass(frozen=True)
class RecoverSettings(Settings):
    minutes: float = setting(
        10.0, "Time for the whole run, in minutes; a fit that converges takes less", 0.01, 10_000
    )
    lighting: Literal["unknown", "known", "turntable", "flash", "several"] = setting(
        "unknown",
        f"Whether to find the light, or to trust the scene's lamps, emission and world. {CHANGING_LIGHT}",
    )
    method: Method = setting(
        "ours", "The default, cache blending as published, one of its baselines, or MIRReS"
    )
    decoder: Literal["linear", "mlp"] = setting(
        "linear",
        "How a learned cache turns features into light; mlp also sees the view direction and is slower",
    )
    termination: Literal["alpha", "uniform", "throughput"] = setting(
        "alpha",
        "Where paths end in a learned cache: once the product of (1 - alpha) is small, or at a drawn depth",
    )
    alpha_loss: Literal["bias", "variance", "local-bias", "local-variance"] = setting(
        "bias", "What the blending field minimises; the local losses compare both branches at a vertex"
    )
    fixed_alpha: float = setting(0.5, "The blend of the fixed-alpha method: 0 is all material", 0, 0.99)
    max_depth: int = setting(4, "The most rough surfaces on a path before it ends in a learned cache", 2, 16)
    material_consistency: float = setting(
        0.0, "Weight of the loss that fits materials to the cache, also where no photo looks", 0, 100
    )
    emitter_sampling: bool = setting(True, "Aim rays at the bright parts of the cache")
    polish: bool = setting(True, "Finish by solving for sharp base colour under denoised light")
    texture_size: int = texture_size_setting()
    steps: int = setting(0, "Take this many steps and ignore the clock; 0 follows the clock", 0, 10**8)
    find_lamps: bool = setting(True, "Look for a sun and for small lamps by their shadows")
    match_exposure: bool = setting(
        True, "Undo the cameras' exposure, white balance, vignetting and tone curve"
    )
    held_out: int = setting(2, "Photos that test the fit for the report, and join only the polish", 0, 100)
    align_photos: bool = setting(True, "Correct cameras whose photos miss each other on the mesh")
    find_sky: bool = setting(True, "Search the sky for a sun and other narrow lights")
    reservoirs: Switch = setting("auto", "Sample the world with reservoirs; auto follows the method")
    denoiser: Switch = setting("auto", "Filter the light in each step; auto follows the method")
    field: Switch = setting("auto", "Fit materials as a hash grid in space; auto follows the method")
    normal_map: Switch = setting("auto", "Fit a normal map where there is none; auto does so in open scenes")
    multi_bounce: bool = setting(True, "Follow light that bounces; without it, that ends up in the textures")
    radiosity: bool = setting(
        False, "Under known light, hold the cache to the rendering equation where no photo looks"
    )
    even_shading: float = setting(
        1.0, "How firmly to take out shading that the mesh does not explain; 0 leaves it", 0, 100
    )
    metal: bool = setting(True, "Let surfaces come out as metal")
    udim_tiles: int = setting(1, "The UDIM tiles that a new UV map is spread over", 1, 100)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lighting not in ("unknown", "known") and self.method != "ours":
            raise UnbakeError(
                f"The method {self.method} needs light that stays with the scene. Use the method ours."
            )


@dataclass(frozen=True)
class ReconstructSettings(Settings):
    minutes: float = setting(20.0, "Time for the shape and the materials together, in minutes", 0.05, 10_000)
    faces: int = setting(100_000, "The most triangles that the mesh may have", 100, 5_000_000)
    texture_size: int = texture_size_setting()
    steps: int = setting(0, "Take about this many steps in all and ignore the clock; 0 follows it", 0, 10**8)
    lighting: Literal["unknown", "turntable", "flash", "several"] = setting(
        "unknown", f"Unknown light stays with the scene. {CHANGING_LIGHT}"
    )


PRESET_MINUTES = {"DRAFT": 2.0, "STANDARD": 10.0, "FINAL": 40.0}


@dataclass(frozen=True)
class ProxySettings(Settings):
    minutes: float = setting(3.0, "Time for the whole training, in minutes", 0.01, 10_000)
    model: Literal["transfer", "paper", "small"] = setting(
        "transfer",
        "Shadow rays with a learned matrix for bounced light, or the paper's network: 8x256 or 4x64",
    )
    path_memory: int = setting(
        1024, "Networks: the most megabytes that the pool's stored paths may take", 1, 40_000
    )
    light_sampling: Literal["segments", "box"] = setting(
        "segments", "Networks: whether training lamps lie on the camera's paths, or anywhere in the region"
    )
    features: bool = setting(True, "Networks: give the pool's each pixel's albedo, depth and normal")
    encoding: bool = setting(True, "Networks: encode a pixel's position with a hash grid")
    denoise: bool = setting(True, "Networks: denoise the pool's pictures")
    steps: int = setting(0, "Take this many steps and ignore the clock; 0 follows the clock", 0, 10**8)
    free_view: bool = setting(
        False, "Keep the bounced light on the surfaces, so that any camera can be shown"
    )
    scheme: Literal["auto", "paths", "pool"] = setting(
        "auto",
        "Networks: learn from fresh paths with a lamp each, or from the paper's pool of denoised pictures",
    )
    residual: Literal["auto", "on", "off"] = setting(
        "auto",
        "A network that sharpens glossy reflections and caustics; auto keeps it where it measures better",
    )


@dataclass(frozen=True)
class SolveSettings(Settings):
    iterations: int = setting(48, "Adam's steps for each start that is pursued", 1, 100_000)
    pixels: int = setting(320, "The size of the random subset of pixels that a step looks at", 16, 1 << 20)
    starts: int = setting(192, "Random places that are tried for the lamps; 0 only refines them", 0, 100_000)
    suggest: int = setting(0, "Add up to this many lamps, where they help", 0, 64)
    polish: bool = setting(True, "Finish with Gauss-Newton steps")
    adjust_existing: bool = setting(False, "Let suggesting also refine the lamps that are there")


Loss = Literal[
    "semi-gradient", "neural-radiosity", "dual-buffer", "weighted-dual-buffer", "huber", "mae", "rmse"
]


@dataclass(frozen=True)
class RadiositySettings(Settings):
    minutes: float = setting(5.0, "Time for the whole bake, in minutes", 0.01, 10_000)
    loss: Loss = setting("semi-gradient", "What to minimise; huber, mae and rmse use semi-gradients too")
    weight: float = setting(0.5, "The weighted dual buffer's share of the right-hand side's gradient", 0, 1)
    model: Literal["grid", "small", "paper"] = setting(
        "grid", "Hash grids alone, or a network on a hash grid: 3x64, or the paper's 7x512 for a GPU"
    )
    incident: int = setting(
        8, "Incident samples for each training point; rounded up to an even number", 2, 1024
    )
    guiding: bool = setting(True, "Learn early on where light comes from, and aim rays there")
    steps: int = setting(0, "Take this many steps and ignore the clock; 0 follows the clock", 0, 10**8)
