"""From a master to the textures that an artist gets: the photos' full detail, and corrections."""
