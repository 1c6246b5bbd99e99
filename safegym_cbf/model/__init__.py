"""Systems, barriers and the chain of Lie derivatives."""
