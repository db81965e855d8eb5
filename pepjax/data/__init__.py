"""From the user's tables to one checked design."""
