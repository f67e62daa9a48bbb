"""From local outcomes to parities to estimates."""
