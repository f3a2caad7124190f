"""Array types, random numbers and filters: what every kernel builds on."""
