"""Design-point searches and the reliability methods. Private."""
