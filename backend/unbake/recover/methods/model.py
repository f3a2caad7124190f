"""The unknowns: materials, cache, blending field and world."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from unbake_kernels.integrators.prb import LEARNED_LAMPS

from ...training.perceptron import first_weights
from ...training.pyramid import Pyramid
from ..columns import FINISH
from ..config.fit import FitConfig, Group
from .field import MaterialField

GRID_LEVELS = 5  # of the cache's hash grid
GRID_CELLS = (4, 160)  # across what the photos show, at its first and last level
MLP_SIZES = (4 * GRID_LEVELS + 5, 64, 64, 3)  # the layers of the `mlp` decoder
WORLD_HEIGHT = 64  # texels, of a world that is learned from nothing
BUMPS_BEGIN = FitConfig().solved_light.bumps.begins  # the progress at which a normal map is released
SMOOTHEST = 0.1  # below this roughness, a highlight is sampled too rarely for its gradient to be of use
DIELECTRIC = -4.0  # the logit that metallic starts from
# Photos say less about roughness and metallic than about colour, so those vary less across a texture.
DETAIL = (1.0, 1.0, 1.0, 0.4, 0.4)
FIRST_SHARES = (0.002, 0.98)  # of its range, between which a solved value starts: a sigmoid is flat beyond
MOST_LOG = 20  # of a radiance, so that its exponential stays finite


class Values(NamedTuple):
    """The model as the kernels read it."""

    color_roughness: Tensor  # (texels, 4)
    metallic: Tensor  # (texels,)
    world: Tensor  # (texels, 4)
    parts: Tensor  # (parts, 4)
    features: Tensor  # (levels * entries, 4)
    weights: Tensor
    lamps: Tensor = torch.zeros(LEARNED_LAMPS, 4)  # the logarithm of a gain on each found lamp
    bumps: Tensor = torch.zeros(0, 4)  # (texels, 4), if a normal map is learned: the normal's offset


class Solved(NamedTuple):
    """What the light solve hands to descent."""

    worlds: Tensor  # (skies, height, width, 3)
    materials: Tensor  # (texels, 5): base colour, roughness and metallic
    confidence: float  # the share of the light that comes from the sky and explains the photos
    alloy: Tensor | None = None  # (3,): the usual colour of an object that is all metal


def logits_of(materials: Tensor) -> Tensor:
    """The inverse of how the model makes its (texels, 5) values."""
    low = materials.new_tensor([0, 0, 0, SMOOTHEST, 0])
    shares = ((materials - low) / (1 - low)).clamp(*FIRST_SHARES)
    return shares.logit() / materials.new_tensor(DETAIL)


@dataclass(frozen=True)
class Start:
    """What the unknowns begin as."""

    grid_entries: int  # for each level, a power of two
    radiance: float
    world: float
    alpha: float
    solved: Solved | None = None  # takes the place of `world`, and of grey materials
    world_height: int = WORLD_HEIGHT
    bumpy: tuple[bool, ...] = ()  # for each tile, whether it gets a normal map
    metal: bool = True  # False holds metallic at 0


class Model(nn.Module):
    tile_material: Tensor
    first_world: Tensor
    first_logits: Tensor | None
    bumpy: Tensor

    def __init__(
        self,
        sides: np.ndarray,
        materials: list[int],
        parts: int,
        start: Start,
        generator: torch.Generator,
        field: MaterialField | None,
        config: FitConfig,
    ) -> None:
        """`sides` and `materials` are for each tile. Tiles of one material share a term, so they start alike."""
        super().__init__()
        self.start = start
        self.all_metal = bool(start.solved and start.solved.alloy is not None)
        self.field = field
        self.config = config
        self._frozen_world: Tensor | None = None
        solved = start.solved
        self.register_buffer("tile_material", torch.tensor(materials), persistent=False)
        self.shared_color = nn.Parameter(torch.zeros(max(materials) + 1, 3))
        self.shared_roughness = nn.Parameter(torch.zeros(max(materials) + 1, 1))
        self.shared_metallic = nn.Parameter(
            torch.full((max(materials) + 1, 1), 0.0 if solved else DIELECTRIC)
        )
        self.textures = Pyramid(sides.tolist(), len(DETAIL))
        self.bumps = Pyramid(sides.tolist(), 2) if any(start.bumpy) else None
        self.register_buffer(
            "bumpy",
            torch.tensor(np.repeat(start.bumpy or [False] * len(sides), sides**2))[:, None],
            persistent=False,
        )
        self.world = Pyramid([len(x) for x in solved.worlds] if solved else [start.world_height], 3, aspect=2)
        world = solved.worlds.reshape(-1, 3) if solved else torch.tensor(float(start.world))
        self.register_buffer("first_world", world, persistent=False)
        self.register_buffer("first_logits", logits_of(solved.materials) if solved else None)
        first = [*[math.log(start.radiance)] * 3, math.log(start.alpha / (1 - start.alpha))]
        self.parts = nn.Parameter(torch.tensor(first).repeat(max(parts, 2), 1))
        self.features = nn.Parameter(torch.zeros(GRID_LEVELS * start.grid_entries, 4))
        self.weights = nn.Parameter(first_weights(MLP_SIZES, generator))
        self.lamps = nn.Parameter(torch.zeros(LEARNED_LAMPS, 4))

    def world_radiance(self) -> Tensor:
        return self.world().clamp_max(MOST_LOG).exp() * self.first_world

    def _world_table(self) -> Tensor:
        """A solved world that is frozen is made once: it has more texels than most textures."""
        if not self.start.solved or any(level.requires_grad for level in self.world.levels):
            return nn.functional.pad(self.world_radiance(), (0, 1))
        if self._frozen_world is None:
            self._frozen_world = nn.functional.pad(self.world_radiance(), (0, 1))
        return self._frozen_world

    def skies(self, values: Values) -> Tensor:
        """(skies, height, width, 3)."""
        return values.world.view(len(self.world.sides), self.world.sides[0], -1, 4)[..., :3]

    def forward(self) -> Values:
        detail = self.shared_color.new_tensor(DETAIL)
        shared = (
            torch.cat([self.shared_color, self.shared_roughness, self.shared_metallic], 1)[self.tile_material]
            / detail
        )
        logits = self.textures(shared[..., None, None]) + (self.field() if self.field else 0)
        logits = logits if self.first_logits is None else logits + self.first_logits
        color_roughness, metallic = (logits * detail).sigmoid().split([4, 1], 1)
        low = detail.new_tensor([0, 0, 0, SMOOTHEST])
        world = self._world_table()
        color_roughness = torch.addcmul(low, color_roughness, 1 - low)
        return Values(
            color_roughness,
            metallic[:, 0] * self.start.metal,
            world,
            self.parts,
            self.features,
            self.weights,
            self.lamps,
            nn.functional.pad(self.bumps() * self.bumpy, (0, 2)) if self.bumps else world[:0].detach(),
        )

    def hold_finish(self) -> None:
        """Call it before a step. It keeps roughness and metallic as they were solved, unless the light is sure.

        Among lamps and windows their gradient is skewed, and under a doubtful light it fits that light's errors.
        """
        solved = self.start.solved
        if solved and not self.all_metal and solved.confidence < self.config.least_confidence:
            for level in self.textures.levels:
                if level.grad is not None:
                    level.grad[:, FINISH] = 0

    def parameter_groups(self) -> list[dict[str, Any]]:
        """For AdamW, each with its `rate` and the progress at which it `begins`. What is frozen takes no gradient."""
        config = self.config
        plan = config.solved_light if self.start.solved else config.learned_light
        single = [
            (self.shared_color, plan.color),
            (self.shared_roughness, plan.roughness),
            (self.shared_metallic, plan.metallic),
            (self.parts, plan.parts),
            (self.features, plan.features),
            (self.weights, plan.decoder),
            (self.lamps, plan.lamps),
        ]
        if self.field:
            single += [(self.field.features, plan.field_features)]
            single += [(layer, plan.field_network) for layer in (self.field.hidden, self.field.output)]
        groups = [(parameter, group, 0) for parameter, group in single]
        pyramids: list[tuple[Pyramid | None, Group, int]] = [
            (None if self.field else self.textures, plan.textures, 0),
            (self.world, plan.world, 0),
            (self.bumps, plan.bumps, -config.finest_bumps if self.start.solved else config.coarsest_bumps),
        ]
        for pyramid, group, coarsest in pyramids:
            groups += [(x, group, level) for level, x in enumerate(pyramid.levels if pyramid else ())][
                coarsest:
            ]
        self.requires_grad_(False)
        too_fine = {
            id(x) for x in self.world.levels if self.all_metal and x.shape[2] > config.metal.sky_height
        }
        return [
            {
                "params": [parameter.requires_grad_()],
                "rate": group.rate,
                "begins": group.begins + group.delay * level,
                # The world's coarsest level is its brightness.
                "weight_decay": group.weight_decay * (parameter is not self.world.levels[0]),
                "eps": group.epsilon,
            }
            for parameter, group, level in groups
            if group.rate and id(parameter) not in too_fine
        ]
