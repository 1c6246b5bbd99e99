"""Finding a plant's scales, by trying its model out."""
