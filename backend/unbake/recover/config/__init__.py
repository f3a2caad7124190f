"""Every weight and schedule of a recovery. `RecoverSettings` holds the choices that are the user's."""

from dataclasses import dataclass

from .alignment import AlignmentConfig
from .backdrop import BackdropConfig
from .camera import CameraConfig
from .finish import AlbedoSolveConfig, DoubtConfig, EmissionConfig, PaintConfig, RetakeConfig, ShadingConfig
from .fit import FitConfig
from .light import GlossConfig, LightConfig
from .shadows import ShadowConfig


@dataclass(frozen=True)
class RecoveryConfig:
    backdrop: BackdropConfig = BackdropConfig()
    alignment: AlignmentConfig = AlignmentConfig()
    camera: CameraConfig = CameraConfig()
    shadows: ShadowConfig = ShadowConfig()
    light: LightConfig = LightConfig()
    fit: FitConfig = FitConfig()
    albedo_solve: AlbedoSolveConfig = AlbedoSolveConfig()
    shading: ShadingConfig = ShadingConfig()
    paints: PaintConfig = PaintConfig()
    emission: EmissionConfig = EmissionConfig()
    retake: RetakeConfig = RetakeConfig()
    doubts: DoubtConfig = DoubtConfig()
    # Photos are reduced to this many pixels in all, so that the albedo solve can afford every one.
    cpu_pixels_a_minute: int = 800_000
    gpu_pixels_a_minute: int = 8_000_000  # the same on a GPU
    pixel_limits: tuple[int, int] = (200_000, 24_000_000)  # the fewest and most, whatever the time
    full_detail: bool = True  # whether the full-size photos are projected in the end
    # Under an open sky that nothing shows, whether the base colour is at least as bright as the photos.
    keeps_exposure: bool = False


DEFAULTS = RecoveryConfig()
# For views of a scan's baked colour. It looks the same from all sides, so it says nothing of gloss or cameras.
BAKED = RecoveryConfig(
    light=LightConfig(gloss=GlossConfig(matte=True), gloss_rounds=(), camera_rounds=()),
    full_detail=False,
    keeps_exposure=True,
)
