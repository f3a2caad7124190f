"""What a bug report needs: a scene that every job can run on, the time that each takes, and the report."""
