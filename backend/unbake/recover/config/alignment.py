"""How poses are corrected and photos warped. Lengths are in pixels of the level being compared, unless stated."""

from dataclasses import dataclass


@dataclass(frozen=True)
class AlignmentConfig:
    # Levels
    least_photos: int = 3  # of two that disagree, nothing says which is right
    least_side: int = 24  # the usual shorter side of the photos; smaller ones hold too few patches
    coarsest_side: int = 64  # photos are halved while their usual longer side stays above this
    most_halvings: int = 4  # each doubles the error that can be found, from about 2 pixels
    most_repeats: int = 2  # rounds at one level, while each still moves the cameras
    settled: float = 1.0  # a round that moves no camera more than this is its level's last
    dark: float = 0.5  # of the typical radiance, added before the logarithm to quieten shadows

    # Patches
    patches: int = 24_000  # in all photos together, at full size; half as many at each coarser level
    least_patches: int = 48  # in each photo, however many photos there are
    radius: int = 3  # of a patch, around its central pixel
    margin: int = 1  # around a patch, which must be free of depth edges too
    least_contrast: float = 0.004  # RMS of high-passed log brightness; fainter patches are rounding
    most_relief: float = 2.0  # distance of the surface from a patch's plane; more is a depth edge
    most_bend: float = 0.75  # by which a patch may differ from a parallelogram in the other photo
    clearance: float = 2.0  # in front of the surface, where the test for occlusion starts

    # Matches
    matches: int = 50_000  # beyond about so many, patches get fewer partners; halved at each level
    partners: int = 5  # other photos in which each patch is sought
    least_cosine: float = 0.2  # between the surface's normal and the way to a camera
    most_stretch: float = 2.2  # of a patch between two photos, in any direction; more changes its detail
    steps: int = 5  # of Gauss-Newton for each match
    longest_step: float = 1.0  # beyond it the linearisation fails
    damping: float = 0.02  # of a patch's gradient energy, so that it does not slide along an edge
    reach: float = 3.0  # a match that ends further from its start has found something else
    least_correlation: float = 0.85  # noise does not reach it
    independent_pixels: float = 8.0  # in a blurred patch; turns its misfit into the variance of its place
    noise_gradient: float = 0.5  # of a patch's misfit: the part of its gradient energy that is noise
    match_error: float = 0.07  # standard deviation that even a perfect match has, from aliasing
    bend_error: float = 2.0  # more of it, for each pixel by which a patch is bent
    contrast_error: float = 3.0  # and for each unit of contrast: blur and tone curves move a strong edge

    # The fit
    mesh_error: float = 0.7  # standard deviation of the surface along a ray, which poses must not explain
    reweightings: int = 5  # of the robust least squares
    final_reweightings: int = 2  # more, once the held-out matches have joined
    outlier: float = 1.5  # Cauchy scale, in standard deviations or in median errors if those are larger
    solver_steps: int = 300  # of conjugate gradients, at most
    solver_tolerance: float = 1e-4  # their relative residual
    pose_prior: float = 1.0  # first standard deviation of a camera's turn and move, seen in the picture
    least_pose_prior: float = 0.15  # and at least, once it follows the corrections that are found
    own_prior_share: float = 0.3  # of a camera's prior variance: from its own correction, not the median
    evidence: float = 0.25  # what a match counts for against the prior, as matches overlap and share errors
    knots: int = 12  # of the warp, along each side of a photo
    warp_halvings: int = 1  # the coarsest level of the warp, as poses leave only small errors
    warp_prior: float = 1.0  # standard deviation of a knot's shift
    warp_bend_prior: float = 0.2  # and of the difference between neighbouring knots

    # Evidence
    held_out_cell: float = 8.0  # side of the cubes in which the surface is held out, larger than a patch
    held_out_every: int = 3  # one cube in so many tests a correction and does not fit it
    least_matches: int = 20  # held out, to judge anything by
    least_gain: float = 0.15  # share of the held-out error that a correction of all poses must remove
    least_lone_gain: float = 0.5  # likewise for a single photo, when the others are right
    least_further_gain: float = 0.01  # likewise for each round on the way, and for a warp's later levels
    least_warp_gain: float = 0.1  # likewise for a warp
    least_significance: float = 2.5  # standard errors, over cubes, by which a gain must exceed zero
    least_pose_shift: float = 0.15  # a correction below this is within the bias of matching
    least_lone_shift: float = 0.75  # likewise for a single photo
    least_warp_shift: float = 0.25  # a warp below this is not worth resampling the photos
    warn_shift: float = 1.0  # at full size: a larger correction is reported
