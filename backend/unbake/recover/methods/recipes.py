"""Cache blending, MIRReS and the baselines, as choices within one estimator."""

from dataclasses import dataclass

from torch import Tensor

from ...formats.bundle import Bundle
from ...formats.settings import RecoverSettings
from ..columns import ALPHA_LOGIT


@dataclass(frozen=True)
class Recipe:
    own_residual: bool = False  # materials fit the photo alone at the first hit, instead of through the blend
    separated: bool = True  # paths end at a drawn depth, and the first-hit cache is fitted to the photos
    fixed_alpha: float | None = None  # None learns it
    max_depth: int = 4  # rough vertices of a path, the last of which reads the cache
    deep_cache_gradients: bool = True  # the cache also learns where paths read it after the first hit
    cache_consistency: bool = False  # equation 4
    inner_consistency: float = 0.0  # the same at inner vertices, weighted by 1 - alpha to spare lamps
    additive: bool = False  # no cache: the grid is emission
    uses_cache: bool = True
    bounces: int | None = None  # after the first hit; None leaves that to the cache
    normal_map: bool = False
    solved_light: bool = False  # the cache and the world come from `light/`, and descent fits only materials
    # MIRReS's parts:
    reservoirs: bool = False
    denoiser: bool = False
    field: bool = False
    smoothness: float = 0.0  # equation 15
    monochrome: float = 0.0  # equation 16

    def alpha(self, raw_cache: Tensor) -> Tensor:
        """(1, rays), from the cache's (4, rays) raw values."""
        logit = raw_cache[ALPHA_LOGIT]
        return logit.sigmoid() if self.fixed_alpha is None else logit.new_full(logit.shape, self.fixed_alpha)


SWITCHES = ("reservoirs", "denoiser", "field")  # MIRReS's parts that a setting gives to any method
TRACED = {"separated": False, "fixed_alpha": 0.0, "uses_cache": False}  # no cache at all
FEW_BOUNCES = 8  # a scene that allows no more is traced to its limit, since a cache would add to them
MOST_TRACED_BOUNCES = 16  # of all kinds there; each takes room on the tape
MIRRES_BOUNCES = 2  # after the first hit, which makes the paper's three
# Weights, against half a pixel's squared relative error:
MIRRES_SMOOTHNESS = 0.03  # equation 15
MIRRES_MONOCHROME = 0.003  # equation 16
SOLVED_SMOOTHNESS = 0.01  # equation 15 under solved light
INNER_CONSISTENCY = 0.3  # keeps our learned cache plausible where no photo looks


def solves_light(settings: RecoverSettings) -> bool:
    return settings.method == "ours" and settings.lighting != "known"


def few_bounces(settings: RecoverSettings, scene: Bundle) -> int | None:
    """The scene's limit on the diffuse bounces of known light, where that is low."""
    least = min(scene.film.max_bounces, scene.film.limits.diffuse, *(x.max_bounces for x in scene.lamps))
    return least if settings.lighting == "known" and least <= FEW_BOUNCES else None


def recipe_for(settings: RecoverSettings, in_the_open: bool = False, scene: Bundle | None = None) -> Recipe:
    """`in_the_open` says that most light comes straight from the sky, which brings out relief."""
    depth = settings.max_depth
    hadadan = {"fixed_alpha": 0.0, "max_depth": 2, "deep_cache_gradients": False}
    choices: dict[str, dict] = {
        "ours": {"own_residual": True, "inner_consistency": INNER_CONSISTENCY},
        "paper": {},
        "mirres": {
            **TRACED,
            "bounces": MIRRES_BOUNCES,
            **dict.fromkeys(SWITCHES, True),
            "smoothness": MIRRES_SMOOTHNESS,
            "monochrome": MIRRES_MONOCHROME,
        },
        "naive": {"separated": False},
        "fixed-alpha": {"fixed_alpha": settings.fixed_alpha},
        "hadadan": {**hadadan, "cache_consistency": True},
        "hadadan-star": hadadan,
        "prb": {
            "separated": False,
            "fixed_alpha": 0.0,
            "additive": True,
            "max_depth": 2 * depth,  # nothing stands in for the light beyond its last vertex
            "uses_cache": settings.lighting != "known",
        },
    }
    if solves_light(settings):
        choices["ours"] = {
            "solved_light": True,
            "separated": False,
            "fixed_alpha": 0.0,
            "max_depth": 2,  # the solved cache has blended all deeper light already
            "deep_cache_gradients": False,
            "normal_map": in_the_open,
            "smoothness": SOLVED_SMOOTHNESS,
        }
    elif scene and few_bounces(settings, scene) is not None:
        bounces = min(scene.film.max_bounces, MOST_TRACED_BOUNCES)
        choices["ours"] = {**TRACED, "own_residual": True, "bounces": bounces}
    chosen = {"max_depth": depth, **choices[settings.method]}
    chosen |= {
        name: switch == "on"
        for name in (*SWITCHES, "normal_map")
        if (switch := getattr(settings, name)) != "auto"
    }
    if not settings.multi_bounce:
        chosen["bounces"] = 0
    return Recipe(**chosen)
