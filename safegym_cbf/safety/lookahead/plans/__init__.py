"""A backup plan, the model that it is rolled out on, and the test of whether it is safe."""
