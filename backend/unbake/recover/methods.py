"""The paper's method and its baselines, as choices within one estimator."""

from dataclasses import dataclass

from torch import Tensor

from ..formats.settings import RecoverSettings


@dataclass(frozen=True)
class Recipe:
    own_residual: bool = False  # materials fit the photo alone at the first hit, instead of through the blend
    separated: bool = True  # paths end at a drawn depth, and the first-hit cache is fitted to the photos
    fixed_alpha: float | None = None
    max_depth: int = 4
    deep_cache_gradients: bool = True
    cache_consistency: bool = False  # equation 4
    distrusted_consistency: float = 0.0  # the same at inner vertices, weighted by 1 - alpha to spare lamps
    additive: bool = False  # no cache: the grid is emission
    uses_cache: bool = True

    def alpha(self, raw_cache: Tensor) -> Tensor:
        """(1, rays), from the cache's (4, rays) raw values."""
        logit = raw_cache[3:]
        return logit.sigmoid() if self.fixed_alpha is None else logit.new_full(logit.shape, self.fixed_alpha)


def recipe_for(settings: RecoverSettings) -> Recipe:
    depth = settings.max_depth
    hadadan = {"fixed_alpha": 0.0, "max_depth": 2, "deep_cache_gradients": False}
    choices: dict[str, dict] = {
        "ours": {"own_residual": True, "distrusted_consistency": 0.3},
        "paper": {},
        "naive": {"separated": False},
        "fixed-alpha": {"fixed_alpha": settings.fixed_alpha},
        "hadadan": {**hadadan, "cache_consistency": True},
        "hadadan-star": hadadan,
        "prb": {
            "separated": False,
            "fixed_alpha": 0.0,
            "additive": True,
            "max_depth": 2 * depth,  # nothing stands in for the light beyond its last vertex
            "uses_cache": settings.lighting == "unknown",
        },
    }
    return Recipe(**{"max_depth": depth, **choices[settings.method]})
