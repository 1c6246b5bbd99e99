"""Finding a plant's scales, by trying its nominal model out."""
