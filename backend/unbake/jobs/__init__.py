"""What every job shares: how it is declared, run, checkpointed and delivered. Start at `runner.py`.

Nothing here knows a method. Each job is a `spec.py` in its method's folder, and a line of `unbake.registry`.
"""
