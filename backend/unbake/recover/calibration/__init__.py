"""What is known of the cameras before any light is solved: poses, response, and the sky behind the mesh."""
