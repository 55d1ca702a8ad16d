"""How design points are found, and how they move with the design. Private."""
