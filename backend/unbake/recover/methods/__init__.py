"""The descent on the textures: cache blending, MIRReS and the baselines."""
