"""The thresholds for finding sky on a scan, and for cutting it out."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BackdropConfig:
    """A contrast is the natural logarithm of a ratio of linear colours."""

    # The sky beside the mesh.
    probes: int = 64  # rays cast upwards from each camera
    least_open: float = 0.15  # the share of those that must escape; with fewer, the camera is indoors
    least_sky: float = 0.02  # of a photo's area: a smaller opening is a hole in the mesh
    tilt: float = 0.25  # sine of the angle that sky may reach below the horizon, since scans are seldom level
    ground: float = 0.7  # the Z of a normal above which a face below the horizon is ground, never sky
    brighter: float = 0.4  # the least contrast of the sky over the mesh's median
    plain: float = 0.1  # the most contrast among 3x3 pixels of sky

    # Its continuation onto the mesh, in one photo.
    darker_sky: float = 0.15  # the contrast by which it may be darker than the nearest sky beside the mesh
    lighter_sky: float = 0.5  # and lighter, as it is towards the horizon
    reach: float = 0.25  # of a photo's longer side: how far a scan may overshoot
    most_beyond: float = 0.1  # the share of a patch that may lie beyond that reach; a wall has more
    most_step: float = 0.03  # the mean contrast across the mesh's outline, above which the outline is real
    band: int = 3  # pixels over which an edge is spread
    wire: int = 4  # pixels: the widest gap that a patch of sky jumps
    edge: float = 0.25  # the least contrast of the silhouette at which a patch of sky ends
    least_edged: float = 0.6  # the share of a patch's rim that is such an edge; shading on a wall fades out

    # Agreement between photos.
    witnesses: int = 24  # the most photos that are asked about each point
    patch_agreement: float = 0.4  # the least share of their votes for sky, over a whole patch
    pixel_agreement: float = 0.15  # and at each pixel of it; glare gets fewer
    pocket_agreement: float = 0.5  # and at a pixel of the sky's colour that has no path to the sky
    clearance: float = 0.002  # of the way to a camera, skipped so that a surface does not hide itself
    margin: int = 1  # pixels around the sky that are mixed with it, and count as neither

    # The cutout.
    cut_share: float = 0.35  # of the pixels on a texel that show sky; the rest may show what lies behind it
    votes: float = 6.0  # pixels that are pooled to decide a texel
    least_blur: float = 1.0  # texels: the narrowest pooling, as a standard deviation
    levels: int = 4  # of pooling, each twice as wide; a texel with too few pixels at the widest is kept
    least_hole: float = 12.0  # pixels of sky that a hole needs
    least_island: float = 12.0  # pixels of surface that an island within a hole needs
