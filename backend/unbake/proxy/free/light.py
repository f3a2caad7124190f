"""A lighting as a free view's kernel takes it. Only what has changed is computed again, and nothing for a new view."""

from collections.abc import Iterator
from dataclasses import replace

import drjit as dr
import mitsuba as mi
import numpy as np
import torch

from unbake_kernels.core.arrays import upload
from unbake_kernels.core.records import pack
from unbake_kernels.integrators.free_view import Light
from unbake_kernels.integrators.many_lamps import ColoredLamps, LampColor
from unbake_kernels.lights.environment import solid_angles
from unbake_kernels.scene.scene import Scene

from ...device import to_kernel, torch_device
from ...formats.bundle import Lamp
from ...formats.free_view import FreeView
from ...formats.lights import Lighting, placement
from ...formats.proxy import WORLD, ProxyInfo
from ...formats.world import Panorama, World
from ...scene import cross_section, light_shares
from ...triangles import Triangles
from ..transfer.bounce import DRAFT_PHOTONS, FINAL_PHOTONS, SOLVER_PHOTONS, LandedLight
from ..transfer.lamps import LampTables, is_soft
from ..transfer.passes import number
from ..world.sky import PreparedSky, SkyCache
from .blocks import QUICK_RANK, RANK, BlockMatrix
from .emitters import Emitters
from .film import FIRST_GROUPS, LATER_GROUPS

TYPICAL_ALBEDO = 0.4  # of any view, by which a clamp's effect on bounced light is judged
LAMP_POINTS = {"AREA": 5, "other": 3}  # on a soft lamp, for its unshadowed light in one sample
# The filter's reach after one sample, in pixels. It shrinks with the root of their number, as their noise does.
LAMP_REACH = 2.0  # of soft shadows
SHARED_RAY_REACH = 5.0  # likewise where lamps must share their shadow rays
SOFT_REACH = 15.0
GLOSS_REACH = 15.0
SHADE_REACH = 11.0
BLACK = (0.0, 0.0, 0.0)
WHITE = (1.0, 1.0, 1.0)
NO_LAMP = Lamp("", "POINT", placement((0, 0, 0)), BLACK)  # a table needs a row


def _white(lamp: Lamp) -> Lamp:
    return replace(lamp, power=WHITE)


class FreeLight:
    """It takes lamps in the user's world, and keeps the scene's world and light sampling up to date."""

    def __init__(
        self, scene: Scene, stored: FreeView, triangles: Triangles, info: ProxyInfo, world: Panorama | None
    ) -> None:
        self.scene = scene
        self.stored = stored
        self.tables = LampTables(scene, info, TYPICAL_ALBEDO, stored.groups)
        self.emitters = Emitters(scene, stored.scene, triangles, stored.emitter_of)
        self.bounce = LandedLight(
            scene,
            stored,
            len(stored.groups),
            triangles.areas,
            triangles.repeats,
            stored.scene.volumes,
            self.tables,
        )
        self.matrix = BlockMatrix(stored.blocks, len(stored.openness))
        self.skies = SkyCache(world)
        self.lamps: list[Lamp] = []  # that shine, with the sky's suns, the strongest first
        self._from_world = np.negative(info.origin)
        self._lighting: Lighting | None = None
        self._light: Light | None = None  # unless it has to be assembled again
        self._cross_section = cross_section(triangles)
        self._emitted = torch.from_numpy(stored.emitted).to(torch_device())
        self._openness = torch.from_numpy(stored.openness).to(torch_device())
        self._sources: dict[Lamp, torch.Tensor] = {}  # of white lamps
        self._drafted: set[Lamp] = set()
        self._colors = np.zeros((len(stored.emitters), 3))
        self._emitted_power = 0.0
        self._world = np.zeros(3)
        self._sky: PreparedSky | None = None  # unless it is off
        self._unlit_sky = SkyCache(None).prepared(World())

    def filter_reaches(self, samples: int) -> tuple[float, ...]:
        """Of `signals.Reach`, for a picture of so many samples."""
        shared = len(self.lamps) > (LATER_GROUPS if samples > 1 else FIRST_GROUPS)
        lamps = SHARED_RAY_REACH if shared else LAMP_REACH * any(map(is_soft, self.lamps))
        soft = SOFT_REACH * bool(self._sky or self._emitted_power or self.scene.media)
        return tuple(reach / samples**0.5 for reach in (lamps, soft, GLOSS_REACH, SHADE_REACH))

    def _near(self, lamps: list[Lamp]) -> list[Lamp]:
        return [lamp.moved(self._from_world) for lamp in lamps]

    def update(self, lighting: Lighting) -> None:
        """With a draft of the bounced light of lamps in new places. A bad panorama raises before anything changes."""
        if lighting == self._lighting:
            return
        world = np.array(lighting.layers.get(WORLD, BLACK), float)
        self._sky = self.skies.prepared(lighting.world) if world.any() else None
        self._world, self._lighting, self._light = world, lighting, None
        suns = (
            [replace(x, power=tuple((world * x.power).tolist())) for x in self._sky.suns] if self._sky else []
        )
        lamps = [*self._near(lighting.lamps), *suns]
        self.lamps = sorted((x for x in lamps if any(x.power)), key=self._strength, reverse=True)
        kept = set(map(_white, lamps))
        self._sources = {key: sources for key, sources in self._sources.items() if key in kept}
        self._drafted &= kept
        for lamp in set(map(_white, self.lamps)) - self._sources.keys():
            self._land(lamp, DRAFT_PHOTONS)
            self._drafted.add(lamp)
        colors = np.reshape([lighting.layers.get(name, BLACK) for name in self.stored.emitters], (-1, 3))
        if (colors != self._colors).any():
            self._colors, self._emitted_power = colors, self.emitters.weigh(np.abs(colors).mean(1))

    def _strength(self, lamp: Lamp) -> float:
        return float(np.abs(lamp.power).mean()) * (self._cross_section if lamp.kind == "SUN" else 1)

    def _land(self, lamp: Lamp, photons: int) -> None:
        self._sources[lamp] = self.bounce.of_lamps([lamp], self.tables.upload([lamp]), photons)[..., 0]

    def refine(self, thorough: bool) -> Iterator[None]:
        """Replace the drafts, a short piece at a time. `thorough` also measures all that the sky needs, once."""
        for lamp in self._drafted & set(map(_white, self.lamps)):
            self._land(lamp, FINAL_PHOTONS)
            self._drafted.discard(lamp)
            self._light = None
            yield
        while thorough and self._sky and self.bounce.measure_sky():
            self._light = None
            yield

    def _set_scene(self, sky: PreparedSky | None, emitted_power: float) -> None:
        shown = sky or self._unlit_sky
        self.scene.environment, self.scene.skies = shown.environment, shown.skies
        integral = (
            float((shown.coarse @ np.abs(self._world) * solid_angles(*shown.coarse.shape[:2])).sum()) / 3
        )
        self.scene.shares = upload(light_shares(0, emitted_power, self._cross_section * integral * bool(sky)))

    def _colored(self, lamps: list[Lamp], count: int) -> ColoredLamps:
        rows = lamps or [NO_LAMP]
        points = [LAMP_POINTS.get(x.kind, LAMP_POINTS["other"]) if is_soft(x) else 1 for x in rows]
        colors = pack(LampColor, len(rows), power=[x.power for x in rows], points=points)
        in_sight = dr.opaque(mi.Bool, any(x.camera_visible for x in lamps))
        return ColoredLamps(
            self.tables.upload(list(map(_white, rows))), upload(colors), number(count), in_sight
        )

    def _emission(self, colors: np.ndarray) -> np.ndarray:
        return np.pad(colors, ((0, 1), (0, 1)))[self.stored.emitter_of]

    def light(self) -> Light:
        """As far as it is refined."""
        self._light = self._light or self._assembled()
        return self._light

    def _assembled(self) -> Light:
        tensor = self._emitted.new_tensor
        sources = (self._emitted * tensor(self._colors.T)[:, None]).sum(2)
        for lamp in self.lamps:
            sources += self._sources[_white(lamp)] * tensor(lamp.power)[:, None]
        if self._sky:
            sources += self.bounce.of_sky(self._sky.environment) * tensor(self._world)[:, None]
        self._set_scene(self._sky, self._emitted_power)
        bounced = self.matrix.on_surfels(sources[..., None])[0]
        bounced[:-1, 3] = self._openness
        return Light(
            self._colored(self.lamps, len(self.lamps)),
            upload(self._emission(self._colors)),
            dr.opaque(mi.Vector3f, self._world.tolist()),
            to_kernel(bounced),
        )

    def each_alone(self, lamps: list[Lamp], effort: int) -> Light:
        """For the solver: white lamps, each with its own table of bounced light."""
        lamps, self._light = self._near(lamps), None
        colored = self._colored(list(map(_white, lamps)), 1)
        sources = self.bounce.of_lamps(lamps, colored.white, SOLVER_PHOTONS * effort)
        bounced = self.matrix.on_surfels(sources, min(QUICK_RANK * effort, RANK))
        bounced[:, :-1, 3] = self._openness
        self._set_scene(None, 0)
        dark = upload(self._emission(0 * self._colors))
        return Light(colored, dark, dr.opaque(mi.Vector3f, list(BLACK)), to_kernel(bounced))
