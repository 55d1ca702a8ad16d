"""The OpenMDAO components and the group that assembles them. Private."""
