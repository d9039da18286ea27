"""Trees with constant parameters, and calls and puts on them. `trees` exports the public names."""
