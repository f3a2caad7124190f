"""The columns of the tables that recovery passes around."""

# A table of texels is (texels, 5), or (texels, 7) where a normal map is fitted.
BASE_COLOR = slice(0, 3)
ROUGHNESS = 3
METALLIC = 4
NORMAL_OFFSET = slice(5, 7)  # along the tangent and the bitangent
FINISH = slice(ROUGHNESS, METALLIC + 1)
MATERIAL = slice(0, METALLIC + 1)

# `Values.bumps` is (texels, 4), since the kernels read rows of four.
BUMP_OFFSET = slice(0, 2)

# The cache's raw values are (4, rays).
LOG_RADIANCE = slice(0, 3)
ALPHA_LOGIT = slice(3, 4)
