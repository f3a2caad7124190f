"""The name under which the benchmarks import from `fingerprint`."""

from .fingerprint import emission_sockets

__all__ = ["emission_sockets"]
