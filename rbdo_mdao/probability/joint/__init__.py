"""The law of all variables together, as a map from independent standard normals u."""
