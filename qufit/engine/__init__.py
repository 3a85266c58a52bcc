"""Transform, search, polish and profile. They know parameters and derivatives, not what those stand for."""
